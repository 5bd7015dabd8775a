//! Has the labels in some places read, and does not wait for one that hangs.
//!
//! A thread that waits for a dead disk cannot be killed, and keeps its process from ending. So the reading is left to a
//! child, which has a thread for each place. It is told the places in one line of JSON, and answers line by line.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::labels::{self, Finding};
use super::places::Place;
use crate::cli::{Exit, Outcome};
use crate::pool::Sighting;

const WAIT: Duration = Duration::from_secs(4);
/// For a place with very many directories, which does answer.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Seen {
    pub(super) path: OsString,
    pub label: Sighting,
}

impl Seen {
    pub fn path(&self) -> PathBuf {
        self.path.clone().into()
    }
}

/// Each has the number of its place.
#[derive(Serialize, Deserialize)]
enum Answer {
    Seen(usize, Seen),
    Denied,
    Progress,
    Done(usize),
}

#[derive(Default)]
pub struct Scan {
    /// In the order of the places.
    pub seen: Vec<Seen>,
    /// The places that have not answered in time.
    pub silent: Vec<PathBuf>,
    /// Whether some label was not for this user to read.
    pub was_denied: bool,
}

impl Scan {
    pub fn warn_of_silent(&self) {
        self.silent.iter().for_each(|path| log::warn!("{} does not answer, and was left out", crate::text::path(path)));
    }
}

#[derive(Default)]
pub struct Scanner {
    /// The places that some child is still at. They are not asked again, so each dead disk holds only one.
    busy: Arc<Mutex<BTreeSet<OsString>>>,
}

impl Scanner {
    pub fn scan(&self, mut places: Vec<Place>) -> io::Result<Scan> {
        let mut scan = Scan::default();
        let mut tops = BTreeSet::new();
        places.retain(|place| tops.insert(place.top.clone()));
        let still_busy = self.busy.lock().clone();
        scan.silent
            .extend(places.extract_if(.., |place| still_busy.contains(&place.top)).map(|place| place.top.into()));
        let answers =
            self.start(&places).map_err(|error| io::Error::other(format!("cannot search for pools: {error}")))?;
        let start = Instant::now();
        let mut deadline = start + WAIT;
        let mut left: BTreeSet<usize> = (0..places.len()).collect();
        let mut seen = Vec::new();
        while !left.is_empty()
            && let Ok(answer) = answers.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            match answer {
                Answer::Seen(place, found) => seen.push((place, found)),
                Answer::Denied => scan.was_denied = true,
                Answer::Progress => deadline = (Instant::now() + WAIT).min(start + LONGEST_WAIT),
                Answer::Done(place) => left.retain(|&other| other != place),
            }
        }
        seen.sort_by(|a, b| (a.0, &a.1.path).cmp(&(b.0, &b.1.path)));
        scan.seen = seen.into_iter().map(|(_, found)| found).collect();
        scan.silent.extend(left.into_iter().map(|place| PathBuf::from(&places[place].top)));
        Ok(scan)
    }

    fn start(&self, places: &[Place]) -> io::Result<mpsc::Receiver<Answer>> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0(crate::fuse::SUBTYPE).arg("read-labels").current_dir("/");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let question = serde_json::to_string(places)?;
        let mut tops: Vec<Option<OsString>> = places.iter().map(|place| Some(place.top.clone())).collect();
        let (sender, answers) = mpsc::channel();
        let busy = self.busy.clone();
        // It is taken before the listener can release anything.
        let mut taken = self.busy.lock();
        let all_tops: Vec<OsString> = tops.iter().flatten().cloned().collect();
        std::thread::Builder::new().name("search".into()).spawn(move || {
            let mut release =
                |place: usize| tops.get_mut(place).and_then(Option::take).map(|top| busy.lock().remove(&top));
            let _ = converse(&mut child, &question, |answer| {
                if let Answer::Done(place) = answer {
                    release(place);
                }
                let _ = sender.send(answer);
            });
            let _ = child.wait();
            busy.lock().retain(|top| !tops.iter().flatten().any(|own| own == top));
        })?;
        taken.extend(all_tops);
        Ok(answers)
    }
}

fn converse(child: &mut Child, question: &str, mut hear: impl FnMut(Answer)) -> io::Result<()> {
    let (Some(input), Some(output)) = (&mut child.stdin, child.stdout.take()) else { return Ok(()) };
    writeln!(input, "{question}")?;
    BufReader::new(output)
        .lines()
        .try_for_each(|line| line.and_then(|line| Ok(serde_json::from_str(&line)?)).map(&mut hear))
}

/// The child's side. It ends when it has been everywhere, or its parent has gone.
pub fn read_labels() -> Outcome {
    let mut question = String::new();
    io::stdin().read_line(&mut question)?;
    let places: Vec<Place> = serde_json::from_str(&question)?;
    std::thread::Builder::new().spawn(|| {
        let _ = io::stdin().read_line(&mut String::new());
        std::process::exit(0);
    })?;
    std::thread::scope(|scope| {
        for (number, place) in places.iter().enumerate() {
            if std::thread::Builder::new().spawn_scoped(scope, move || look_at(number, place)).is_err() {
                look_at(number, place);
            }
        }
    });
    Ok(Exit::Done)
}

fn tell(answer: &Answer) {
    if let Ok(line) = serde_json::to_string(answer) {
        let _ = writeln!(io::stdout(), "{line}");
    }
}

fn look_at(number: usize, place: &Place) {
    labels::look_at(place, |finding| {
        tell(&match finding {
            Finding::Label(path, label) => Answer::Seen(number, Seen { path: path.into(), label }),
            Finding::Denied => Answer::Denied,
            Finding::Progress => Answer::Progress,
        })
    });
    tell(&Answer::Done(number));
}
