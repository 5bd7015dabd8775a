//! `rebalance`, which may also give the pool another code.

use std::sync::Arc;

use super::refusal::Refusal;
use super::room::RoomCheck;
use crate::fs::{Committer, CompressionSetting, Fs, Packer};
use crate::maintenance::jobs::{CodeChange, end_rebalance, is_rebalancing, restart_rebalance};
use crate::meta::Meta;
use crate::pool::{Pool, Roster, choose_code, members_needed};
use crate::store::Store;
use crate::wakeup::Wakeup;

pub struct RebalanceCommand {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    packer: Arc<Packer>,
    committer: Arc<Committer>,
    room: RoomCheck,
    scheduler: Arc<Wakeup>,
}

impl RebalanceCommand {
    pub fn new(fs: &Fs, scheduler: &Arc<Wakeup>) -> RebalanceCommand {
        RebalanceCommand {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            packer: fs.packer().clone(),
            committer: fs.committer().clone(),
            room: RoomCheck::new(fs),
            scheduler: scheduler.clone(),
        }
    }

    pub fn start(&self, code: Option<&str>) -> Result<(), Refusal> {
        self.meta.check_writable()?;
        let before = self.code_before()?;
        let code = code.map(|code| self.check_code(code)).transpose()?;
        if CompressionSetting::level(&self.pool, &self.meta).is_none() {
            let roster = Roster::clone(&self.pool.roster());
            self.room.check_unpacked(&Roster { code: code.clone().unwrap_or(roster.code), ..roster })?;
        }
        if let Some(code) = code {
            self.check_room(&code)?;
            self.set_code(code)?;
        }
        // All that has been written so far is then in the segments that the rebalance looks at.
        self.packer.pack_all()?;
        self.store.allocator().seal();
        let change = CodeChange { before, after: self.pool.roster().code.clone() };
        restart_rebalance(&self.meta, self.store.newest_segment()?, &change)?;
        self.committer.commit()?;
        self.scheduler.wake();
        Ok(())
    }

    /// Ends the rebalance, and gives the pool the code that it had. If that protects no better, it need not be possible.
    pub(super) fn cancel(&self) -> Result<(), Refusal> {
        let roster = self.pool.roster();
        let before = Roster { code: self.code_before()?, ..Roster::clone(&roster) };
        if before.tolerance() > roster.tolerance() {
            let checked = self.check_old_code(&before.code).and_then(|code| self.check_room(&code));
            checked.map_err(|why| Refusal::CodeBeforeUnusable(before.code.clone(), Box::new(why)))?;
        }
        if let Ok(code) = self.check_old_code(&before.code) {
            self.set_code(code)?;
        }
        end_rebalance(&self.meta)?;
        self.committer.commit()?;
        self.scheduler.wake();
        Ok(())
    }

    /// From before the rebalance that is under way, or else the present one.
    fn code_before(&self) -> Result<String, Refusal> {
        let code = self.pool.roster().code.clone();
        // A release that does not know the row may have left it behind.
        let change = CodeChange::load(&self.meta)?.filter(|change| change.after == code && is_rebalancing(&self.meta));
        Ok(change.map_or(code, |change| change.before))
    }

    /// Returns the name for the roster.
    fn check_code(&self, typed: &str) -> Result<String, Refusal> {
        Ok(choose_code(typed, &self.member_names())?)
    }

    /// A product can have had more members than its groups take, though it cannot be chosen for such a pool.
    fn check_old_code(&self, code: &str) -> Result<String, Refusal> {
        let mut names = self.member_names();
        names.truncate(members_needed(code));
        Ok(choose_code(code, &names)?)
    }

    fn member_names(&self) -> Vec<String> {
        self.pool.roster().regular().map(|member| self.pool.health().name(member.id)).collect()
    }

    fn check_room(&self, code: &str) -> Result<(), Refusal> {
        let roster = self.pool.roster();
        if code == roster.code {
            return Ok(());
        }
        self.room.check(&Roster { code: code.into(), ..Roster::clone(&roster) }, format!("as {code}, the pool"))
    }

    fn set_code(&self, code: String) -> Result<(), Refusal> {
        if code == self.pool.roster().code {
            return Ok(());
        }
        self.meta.enable_code(&code)?;
        self.committer.change_roster(false, |roster| {
            roster.code = code;
            Ok(())
        })
    }
}
