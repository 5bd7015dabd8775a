//! Spinning disks with volatile write caches, whose power can be cut. Image files are served through FUSE, as the
//! files 0, 1, 2 and so on, for loop devices to be put on. integration/disks.py does that.
//!
//! It prints a line once it is mounted. Then it answers each line of standard input, a [`Command`] in JSON, with a
//! line of JSON, and it ends when that input does.

mod arm;
mod cache;
mod disk;
mod files;
mod power;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::arm::Arm;
use crate::cache::Cache;
use crate::disk::Disk;
use crate::files::Files;
use crate::power::Power;

#[derive(Parser)]
struct Args {
    /// The time to reach a sector elsewhere, the platter's turn included
    #[arg(long, default_value_t = 0.0)]
    seek_ms: f64,
    /// The speed of the platter
    #[arg(long, default_value_t = f64::INFINITY)]
    mb_per_s: f64,
    /// Keep track of what was not flushed, so that a cut can lose it
    #[arg(long)]
    volatile: bool,
    mountpoint: PathBuf,
    #[arg(required = true)]
    images: Vec<PathBuf>,
}

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
enum Command {
    /// Answers with every disk's [`disk::Counters`].
    Count,
    /// Answers whether the power is on.
    IsOn,
    /// Cuts the power of all disks at one instant.
    Cut,
    /// Lets this many more flushes finish, on whichever disks, and cuts the power in the next.
    CutAfter { flushes: u64 },
    /// Settles the fate of what was not flushed, and answers with the number of writes that were dropped or torn.
    /// Files that were opened before the cut stay dead.
    Restore { seed: u64, drops_all: bool },
    /// Makes all of a disk's I/O fail, or work again.
    Fail { disk: usize, fails: bool },
    /// Adds to the time of each of a disk's requests.
    Delay { disk: usize, seconds: f64 },
    /// Makes every disk acknowledge flushes without doing them, or be honest again.
    IgnoreFlushes { ignores: bool },
}

fn obey(command: Command, disks: &[Arc<Disk>], power: &Power) -> io::Result<Value> {
    let state = |disk: usize| disks.get(disk).map(|disk| disk.state()).ok_or_else(|| io::Error::other("no such disk"));
    match command {
        Command::Count => return Ok(disks.iter().map(|disk| json!(disk.state().counters)).collect()),
        Command::IsOn => return Ok(json!(power.is_on())),
        Command::Cut => power.cut(),
        Command::CutAfter { flushes } => power.cut_after(flushes),
        Command::Restore { seed, drops_all } => {
            power.cut();
            let mut random = fastrand::Rng::with_seed(seed);
            let lose = |disk: &Arc<Disk>| disk.state().cache.lose(&mut random.fork(), drops_all);
            let harmed: io::Result<usize> = disks.iter().map(lose).sum();
            power.restore();
            return Ok(json!(harmed?));
        }
        Command::Fail { disk, fails } => state(disk)?.fails = fails,
        Command::Delay { disk, seconds } => state(disk)?.delay = Duration::from_secs_f64(seconds),
        Command::IgnoreFlushes { ignores } => disks.iter().for_each(|disk| disk.state().ignores_flushes = ignores),
    }
    Ok(Value::Null)
}

fn main() -> io::Result<()> {
    let args = Args::parse();
    let power = Arc::new(Power::default());
    let mut disks = Vec::new();
    for image in &args.images {
        let arm = Arm::new(Duration::from_secs_f64(args.seek_ms / 1e3), args.mb_per_s * 1e6);
        disks.push(Disk::spin_up(Cache::open(image, args.volatile)?, arm, power.clone()));
    }
    let files = Files { disks: disks.clone(), power: power.clone() };
    let _mount = fuser::spawn_mount(files, &args.mountpoint, &fuser::Config::default())?;
    println!("{}", json!("ready"));
    for line in io::stdin().lines() {
        println!("{}", obey(serde_json::from_str(&line?)?, &disks, &power)?);
    }
    Ok(())
}
