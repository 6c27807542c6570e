//! Whose a key is. The key comes in the body, since a URL would be logged.

use super::account_call::check_exists;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::edge::auth::credentials::hash;
use crate::edge::auth::signer::KEY_PREFIX;
use crate::edge::body::{json::CompactObject, upload::Sender};
use crate::edge::http::request::Request;
use crate::edge::http::response::{Handled, Rejection, Response};
use crate::edge::rpc::DirectoryStub;
use crate::policy::parse::node::Node;
use crate::protocol::directory::Query;
use serde_json::json;
use std::rc::Rc;

pub async fn find(request: &Rc<Request>) -> Handled {
    if request.method != "POST" {
        return Err(Rejection::wrong_method(&["POST"]));
    }
    let fields = Node::from_json(&CompactObject::read(request, Sender::Admin).await?.tree()?);
    let key = fields.table(&["key"]).and_then(|table| table.require("key")?.text()).map_err(Refusal::from)?.trim();
    let hash = hash(key);
    let owner = match request.config.signer.verify(KEY_PREFIX, key) {
        Some((account, _)) => Some(account),
        None => DirectoryStub::of(request, &hash.0).ask(&Query::FindKey { hash: hash.clone() }).await?.owner,
    };
    let account = owner.ok_or_else(|| Refusal::new(Code::NotFound, "No account has this key.").param("key"))?;
    check_exists(request, &account).await?;
    Ok(Response::json(200, &json!({ "object": "lookup", "account": account, "key_id": hash.id() })))
}
