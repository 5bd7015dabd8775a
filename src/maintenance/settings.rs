//! What `xcodefs set` stores in the pool.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::retention::Retention;
use crate::codec::Compression;
use crate::fs::{CompressionSetting, Fs};
use crate::meta::{Meta, MetaError, Row, Single};
use crate::pool::{Feature, PoolName};
use crate::text;

const SNAPSHOTS: &str = "snapshots";
/// It has a row of its own, [`Single::Name`].
const NAME: &str = "name";
/// So has this, [`Single::Compression`].
const COMPRESSION: &str = "compression";

/// The row [`Single::Settings`]: values by name, as text. Those of a later release are kept as they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings(BTreeMap<String, String>);

impl Row for Settings {
    const WHAT: &'static str = "the settings";
}

impl Settings {
    pub fn load(meta: &Meta) -> Result<Settings, MetaError> {
        meta.read(|rows| rows.get_or_default(&Single::Settings.key()))
    }

    /// Takes words of the form `KEY=VALUE`. The error is for the user.
    pub fn parse<'a>(words: impl IntoIterator<Item = &'a str>) -> Result<Settings, String> {
        let mut settings = BTreeMap::new();
        for word in words {
            let shown = text::bytes(word.as_bytes());
            let (key, value) = word.split_once('=').ok_or_else(|| format!("{shown}: expected KEY=VALUE"))?;
            let key = key.trim().to_lowercase();
            let value = match &*key {
                SNAPSHOTS => value.parse::<Retention>().map_err(|why| format!("{SNAPSHOTS}: {why}"))?.to_string(),
                COMPRESSION => value.parse::<Compression>().map_err(|why| format!("{shown}: {why}"))?.to_string(),
                NAME if value.trim().is_empty() => String::new(),
                NAME => PoolName::check(value.trim()).map(|()| value.trim().to_owned())?,
                "code" => return Err(format!("{shown}: `xcodefs rebalance --code` converts a pool")),
                "encryption" | "encrypt" => {
                    return Err(format!(
                        "{shown}: encryption is chosen at `xcodefs create`, for good. `xcodefs send` can fill a new pool"
                    ));
                }
                _ => {
                    return Err(format!(
                        "{shown}: unknown setting. There are {COMPRESSION}, {NAME} and {SNAPSHOTS}; `xcodefs mount --help` has the options"
                    ));
                }
            };
            if settings.insert(key.clone(), value).is_some() {
                return Err(format!("{key} is given twice"));
            }
        }
        Ok(Settings(settings))
    }

    /// Adds these to the pool's. Returns its name, if that is among them.
    pub(super) fn store(&self, fs: &Fs) -> Result<Option<PoolName>, MetaError> {
        let meta = fs.meta();
        let compression = self.compression().map(|compression| prepare_for(fs, compression)).transpose()?.flatten();
        meta.change(|rows| {
            let Settings(mut all) = rows.get_or_default(&Single::Settings.key())?;
            all.extend(self.0.clone());
            all.remove(COMPRESSION);
            compression.iter().for_each(|setting| rows.put(Single::Compression.key(), setting));
            let old: PoolName = rows.get_or_default(&Single::Name.key())?;
            let name = all.remove(NAME).map(|text| old.changed_to(&text));
            name.iter().for_each(|name| rows.put(Single::Name.key(), name));
            rows.put(Single::Settings.key(), &Settings(all));
            Ok(name)
        })
    }

    /// The one that was parsed. It is empty if the name is to go.
    pub fn name(&self) -> Option<&str> {
        self.0.get(NAME).map(String::as_str)
    }

    /// The one that was parsed.
    pub fn compression(&self) -> Option<Compression> {
        self.0.get(COMPRESSION)?.parse().ok()
    }

    /// A schedule that this release cannot read takes and deletes nothing.
    pub fn retention(&self) -> Retention {
        self.0.get(SNAPSHOTS).and_then(|value| value.parse().ok()).unwrap_or_default()
    }

    /// Every setting, with its default if it has not been set. A pool that has never compressed has no `compression`.
    pub fn with_defaults(mut self, name: &PoolName, compression: Option<Compression>) -> BTreeMap<String, String> {
        self.0.extend(compression.map(|compression| (COMPRESSION.into(), compression.to_string())));
        self.0.insert(NAME.into(), name.text().unwrap_or_default().into());
        self.0.entry(SNAPSHOTS.into()).or_insert_with(|| Retention::default().to_string());
        let printable = |text: String| text::bytes(text.as_bytes());
        self.0.into_iter().map(|(key, value)| (printable(key), printable(value))).collect()
    }
}

/// Returns the new row, unless that would be the same.
fn prepare_for(fs: &Fs, compression: Compression) -> Result<Option<CompressionSetting>, MetaError> {
    let old = CompressionSetting::load(fs.pool(), fs.meta())?;
    let mut new = CompressionSetting { compression, ..old };
    if old.compression == Compression::Off && compression != Compression::Off {
        fs.meta().enable(Feature::Compression)?;
        fs.store().allocator().seal();
        new.untried_until = fs.store().newest_segment()?;
    }
    Ok((new != old).then_some(new))
}
