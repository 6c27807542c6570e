//! Real accounts and a real directory, behind calls that take time and get lost.

use super::*;
use crate::base::json::{JsonText, to_json};
use crate::directory::Directory;
use crate::policy::Policy;
use crate::protocol::directory::{Found, Listing, Query};
use crate::sim::executor::Executor;
use crate::storage::memory::Memory;
use crate::stripe::webhook::{self, Actors};
use fastrand::Rng;
use serde::{Serialize, de::DeserializeOwned};
use std::cell::RefCell;
use std::rc::Rc;

pub struct Deployment {
    pub policy: Rc<Policy>,
    clock: Executor,
    rng: RefCell<Rng>,
    directory: Rc<Memory>,
    accounts: RefCell<BTreeMap<String, Rig>>,
}

#[derive(Clone, Default)]
pub struct Export {
    pub accounts: Vec<(String, Backup)>,
    directory: Vec<Entry>,
}

fn over_the_wire<T: Serialize + DeserializeOwned>(message: &T) -> T {
    serde_json::from_str(&to_json(message)).unwrap()
}

/// Repeats a call until it gets through, as the commands do.
async fn insist<T>(mut call: impl AsyncFnMut() -> Result<T, Refusal>) -> Result<T, Refusal> {
    loop {
        match call().await {
            Err(refusal) if refusal.code == Code::LimiterUnavailable => {}
            result => return result,
        }
    }
}

impl Actors for Deployment {
    async fn directory(&self, _: &str, query: Query) -> Result<Found, Refusal> {
        self.call(|| {
            let mut directory = Directory::open(self.policy.clone(), self.directory.clone()).unwrap();
            let found = directory.apply(&over_the_wire(&query), self.clock.now()).unwrap();
            self.directory.write(directory.commit());
            over_the_wire(&found)
        })
        .await
    }

    async fn account(&self, id: &str, command: Admin) -> Result<JsonText, Refusal> {
        self.call(|| self.with_account(id, |rig| rig.admin(command))).await?.into_data()
    }

    async fn check_exists(&self, account: &str) -> Result<(), Refusal> {
        let found = self.directory(account, Query::FindAccount { id: account.into() }).await?;
        found.accounts.first().map(drop).ok_or_else(Refusal::no_account)
    }
}

impl Deployment {
    pub fn new(clock: &Executor, rng: Rng) -> Self {
        let (directory, accounts) = Default::default();
        Self { policy: load(POLICY), clock: clock.clone(), rng: rng.into(), directory, accounts }
    }

    fn draw(&self, below: u64) -> u64 {
        self.rng.borrow_mut().u64(..below)
    }

    /// Either way may be slow, and the command or its answer may be lost.
    async fn call<T>(&self, work: impl FnOnce() -> T) -> Result<T, Refusal> {
        let travel = async || {
            self.clock.sleep(Millis(self.draw(20) * if self.draw(10) == 0 { 50 } else { 1 })).await;
            if self.draw(25) == 0 { Err(Refusal::unavailable()) } else { Ok(()) }
        };
        travel().await?;
        let answer = work();
        travel().await.map(|()| answer)
    }

    pub fn with_account<T>(&self, id: &str, work: impl FnOnce(&mut Rig) -> T) -> T {
        let mut accounts = self.accounts.borrow_mut();
        let rig = accounts.entry(id.into()).or_insert_with(|| Rig::blank(POLICY));
        rig.now = self.clock.now();
        if self.draw(4) == 0 {
            rig.restart();
        }
        work(rig)
    }

    async fn ask(&self, query: Query) -> Found {
        insist(async || self.directory("", query.clone()).await).await.unwrap()
    }

    async fn tell(&self, id: &str, command: Admin) -> Result<JsonText, Refusal> {
        insist(async || self.account(id, command.clone()).await).await
    }

    async fn enlist(&self, id: &str) {
        self.ask(Query::PutAccount(Listing { id: id.into(), name: None, created_at: String::new() })).await;
    }

    pub async fn create(&self, id: &str) {
        self.tell(id, Admin::Configure { changes: json!({}) }).await.unwrap();
        self.with_account(id, |rig| rig.add_key(0, json!({})));
        self.enlist(id).await;
    }

    pub async fn delete(&self, id: &str) {
        _ = self.tell(id, Admin::Delete).await;
        self.ask(Query::RemoveAccount { id: id.into() }).await;
    }

    /// The calls of `weir export`, for accounts of one page.
    pub async fn export(&self) -> Export {
        let mut export = Export::default();
        let all = Query::ListAccounts { prefix: String::new(), from: String::new(), limit: 9, part: String::new() };
        for Listing { id, .. } in self.ask(all).await.accounts {
            let mut backup = Backup::default();
            let page = self.tell(&id, Admin::Export { cursor: String::new() }).await.unwrap();
            assert_eq!(backup.add(&page.tree()), None);
            export.accounts.push((id, backup));
        }
        export.directory = self.ask(Query::Export { from: String::new() }).await.records;
        export
    }

    /// The three steps of `weir import`.
    pub async fn import_directory(&self, export: &Export) {
        for page in export.directory.chunks(3) {
            let restore = async || {
                let found = self.ask(Query::Restore(page.to_vec())).await;
                assert!(found.records.is_empty());
                webhook::replay(self, &found.updates).await
            };
            insist(restore).await.unwrap();
        }
    }

    /// Sends no more than `most_pages` of each account.
    pub async fn import_accounts(&self, export: &Export, most_pages: usize) {
        let attempt = self.draw(u64::MAX).to_string();
        for (id, backup) in &export.accounts {
            for page in backup.pages(&attempt, 1 + self.draw(4) as usize).into_iter().take(most_pages) {
                if let Err(refusal) = self.tell(id, page).await {
                    assert_eq!(refusal.message, "This account exists already.");
                }
            }
            if self.tell(id, Admin::Read).await.is_ok() {
                self.enlist(id).await;
            }
        }
    }

    pub async fn replay(&self) {
        let replay = async || {
            let found = self.ask(Query::Replay { from: String::new() }).await;
            assert_eq!(found.next, None);
            webhook::replay(self, &found.updates).await
        };
        insist(replay).await.unwrap();
    }
}
