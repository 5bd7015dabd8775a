//! `rebalance`, which may also give the pool another code.

use std::sync::Arc;

use super::refusal::Refusal;
use super::room::RoomCheck;
use crate::fs::{Committer, Fs, Packer};
use crate::maintenance::jobs::restart_rebalance;
use crate::meta::Meta;
use crate::pool::{Pool, Roster, choose_code};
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
        if let Some(code) = code {
            self.change_code(code)?;
        }
        // All that has been written so far is then in the segments that the rebalance looks at.
        self.packer.pack_all()?;
        self.store.allocator().seal();
        restart_rebalance(&self.meta, self.store.newest_segment()?)?;
        self.committer.commit()?;
        self.scheduler.wake();
        Ok(())
    }

    fn change_code(&self, typed: &str) -> Result<(), Refusal> {
        let roster = self.pool.roster();
        let names: Vec<String> = roster.regular().map(|member| self.pool.health().name(member.id)).collect();
        let code = choose_code(typed, &names)?;
        if code == roster.code {
            return Ok(());
        }
        self.room.check(&Roster { code: code.clone(), ..Roster::clone(&roster) }, format!("as {code}, the pool"))?;
        self.meta.enable_code(&code)?;
        self.committer.change_roster(false, |roster| {
            roster.code = code;
            Ok(())
        })
    }
}
