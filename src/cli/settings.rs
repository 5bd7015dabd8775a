//! `set` and `get`: the settings that are stored in a pool.

use std::path::Path;

use super::snapshot::NEW_FEATURE;
use super::{Exit, Failure, Outcome, say, say_json, search, unexpected_answer, waiting};
use crate::control::{Request, Response};
use crate::maintenance::Settings;
use crate::pool::Feature;
use crate::text;

pub(super) fn set(mountpoint: &Path, words: Vec<String>) -> Outcome {
    let settings = Settings::parse(words.iter().map(String::as_str)).map_err(Failure::usage)?;
    let client = waiting::connect(mountpoint)?;
    let is_first_use = !settings.retention().is_off()
        && client.status()?.features.iter().all(|feature| feature != Feature::Snapshots.name());
    let unset = |error| Failure::new(format!("cannot change the settings of {}: {error}", text::path(mountpoint)));
    let old_name = if settings.name().is_some() { client.status()?.name } else { None };
    let starts_compressing = settings.compression().is_some_and(|compression| compression.level().is_some())
        && client.status()?.features.iter().all(|feature| feature != Feature::Compression.name());
    client.ask(&Request::Set(words)).map_err(unset)?;
    if let Some(old) = old_name.filter(|old| Some(old.as_str()) != settings.name()) {
        log::warn!("{}{old} no longer finds this pool: change it in fstab and /etc/xcodefs too", search::PREFIX);
    }
    if let Some(name) = settings.name().filter(|name| !name.is_empty()) {
        search::warn_of_namesakes(name, &client.identity.pool);
    }
    if starts_compressing {
        log::warn!("{}", super::create::new_code_warning("compression"));
        say(format!(
            "New data is compressed. For the old, run: xcodefs rebalance {}",
            text::shell_word(&text::path(mountpoint))
        ))?;
    }
    if is_first_use {
        log::warn!("{NEW_FEATURE}");
    }
    Ok(Exit::Done)
}

pub(super) fn get(mountpoint: &Path, json: bool) -> Outcome {
    let Response::Settings(mut settings) = waiting::connect(mountpoint)?.ask(&Request::Get)? else {
        return Err(unexpected_answer());
    };
    settings.retain(|_, value| !value.is_empty());
    if json {
        say_json(&settings)?;
    } else {
        settings.iter().try_for_each(|(key, value)| say(format!("{key}={value}")))?;
    }
    Ok(Exit::Done)
}
