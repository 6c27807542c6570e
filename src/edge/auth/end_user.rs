//! Which of an account's own users a request is for. weir keeps and logs only a hash of the name.

use super::caller::Caller;
use crate::meter::without_session;
use sha2::{Digest, Sha256};

pub const HEADER: &str = "x-end-user";

/// The same name is another hash in another account.
pub fn hash(account: &str, name: &str) -> String {
    let digest = Sha256::new().chain_update(account).chain_update("\n").chain_update(name).finalize();
    hex::encode(digest.get(..12).unwrap_or_default())
}

impl Caller {
    /// Only a key's holder chooses its end user, and the first name that it gives stands.
    pub fn name_user(&mut self, name: Option<&str>) {
        let is_open = self.user.is_empty() && self.principal.token_caller().is_none();
        if let Some(name) = name.filter(|name| is_open && !name.trim().is_empty()) {
            self.user = hash(&self.account, &without_session(name));
        }
    }
}
