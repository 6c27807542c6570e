//! The books: each credit, and usage summed by hour, key and model.
//! The balance is always the credits less the usage that was prepaid.

use super::records::books::{Payer, Totals};
use super::records::lease::{Lease, State};
use super::state::{Account, Step};
use crate::admin::settings::read_time;
use crate::base::code::Code;
use crate::base::cursor::read_cursor;
use crate::base::json::{with, without_nulls};
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis, Tokens};
use crate::base::usage::Usage;
use crate::policy::parse::node::Node;
use crate::protocol::tally::Tally;
use crate::protocol::verdict::Reply;
use crate::storage::records::END;
use crate::storage::store::{PERMANENT, Stored};
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

const PREFIX: &str = "ledger/";
const SIGNUP_GRANT: &str = "signup_grant";
/// No admin can give a credit this id.
pub(super) const TRIAL: &str = "\ttrial";
const MAX_CREDIT_ID: usize = 256;
const PAGE: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    Purchase,
    Grant,
    Refund,
    /// A chargeback that was reversed, or a refund that failed.
    Reinstatement,
    /// These three have a sign.
    Adjustment,
    /// A plan's credit for the month, or a change in it.
    Included,
    Lapse,
}

#[derive(Serialize, Deserialize)]
struct Credit {
    id: String,
    kind: Kind,
    amount: Micros,
    at: Millis,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    expires_at: Option<Millis>,
}

/// What has been applied under one credit id.
#[derive(Serialize, Deserialize)]
pub(super) struct Applied {
    kind: Kind,
    amount: Micros,
    /// For a Stripe payment: what refunds and disputes have taken, as of this revision.
    pub taken_back: Micros,
    pub revision: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    expires_at: Option<Millis>,
}

impl Applied {
    pub fn new(kind: Kind, amount: Micros) -> Self {
        Self { kind, amount, taken_back: Micros::ZERO, revision: 0, expires_at: None }
    }
}

fn entry_key(number: u64) -> String {
    format!("{PREFIX}{:016x}", !number)
}

fn hour_key(at: Millis) -> String {
    format!("{:08}", (at.0 / Millis::HOUR.0).min(99_999_999))
}

impl Account {
    pub(super) fn book(&mut self, lease: &Lease, usage: Usage, cost: Micros, at: Millis) -> Stored<()> {
        // A lapsed lease's request was booked when it expired.
        let requests = u64::from(lease.state != State::Lapsed);
        self.add_totals(lease.payer(), requests, usage, cost, at).map(|()| self.place_booking(lease))
    }

    /// For a request that is booked by itself.
    pub(super) fn book_use(&mut self, payer: Payer, usage: Usage, cost: Micros, at: Millis) -> Stored<()> {
        self.add_totals(payer, 0, usage, cost, at)
    }

    fn add_totals(&mut self, payer: Payer, requests: u64, usage: Usage, cost: Micros, at: Millis) -> Stored<()> {
        let Payer { key, model, is_unbilled, claim } = payer;
        let totals = self.usage.write(&self.records, &[&hour_key(at), "/", key, "/", model].concat())?;
        totals.requests += requests;
        totals.usage += usage;
        totals.cost += cost;
        if is_unbilled {
            totals.unbilled += cost;
        } else {
            self.spend(cost);
        }
        self.note_use(key, model, claim, None);
        self.note_booking(model, Tally::of_use(requests, usage.total(), cost));
        Ok(())
    }

    pub(super) fn enter(&mut self, id: &str, kind: Kind, amount: Micros) {
        self.enter_at(id, kind, amount, self.now());
        self.pay_debt();
    }

    pub(super) fn enter_at(&mut self, id: &str, kind: Kind, amount: Micros, at: Millis) {
        self.append(&Credit { id: id.into(), kind, amount, at, expires_at: None });
    }

    fn append(&mut self, credit: &Credit) {
        let Credit { kind, amount, .. } = *credit;
        let books = &mut self.journal.header.books;
        let change = if kind == Kind::Refund { Micros::ZERO - amount } else { amount };
        books.balance += change;
        if matches!(kind, Kind::Purchase | Kind::Refund | Kind::Reinstatement) {
            books.purchased = (books.purchased + change).max(Micros::ZERO);
        }
        books.credits += 1;
        self.records.put(entry_key(books.credits), credit, None);
    }

    pub(super) fn id_of_entry(&self, number: u64) -> Stored<String> {
        Ok(self.records.get::<Credit>(&entry_key(number))?.map(|credit| credit.id).unwrap_or_default())
    }

    pub(super) fn applied(&self, id: &str) -> Stored<Option<Applied>> {
        self.records.get(&[PERMANENT, id].concat())
    }

    pub(super) fn save_applied(&mut self, id: &str, applied: &Applied) {
        self.records.put([PERMANENT, id].concat(), applied, None);
    }

    /// A restore has gone back to before this credit. What an account's id gets only once stays spent.
    pub(super) fn forget_credit(&mut self, id: &str) -> Stored<()> {
        match id {
            TRIAL => self.undo_trial()?,
            SIGNUP_GRANT => {}
            _ => self.records.delete([PERMANENT, id].concat()),
        }
        Ok(())
    }

    pub(super) fn apply_credit(&mut self, id: &str, applied: Applied) -> Applied {
        let Applied { kind, amount, expires_at, .. } = applied;
        self.save_applied(id, &applied);
        self.append(&Credit { id: id.into(), kind, amount, at: self.now(), expires_at });
        match expires_at {
            Some(ends) => self.fill_grant(self.books().credits, amount, ends),
            None => self.pay_debt(),
        }
        applied
    }

    pub(super) fn grant_on_signup(&mut self) -> Stored<()> {
        if !self.policy.signup_grant.is_zero() && self.applied(SIGNUP_GRANT)?.is_none() {
            self.apply_credit(SIGNUP_GRANT, Applied::new(Kind::Grant, self.policy.signup_grant));
        }
        Ok(())
    }

    pub(super) fn credit(&mut self, fields: &Json) -> Step {
        let (id, asked) = read_credit(fields)?;
        let Applied { kind, amount, expires_at, .. } = asked;
        let earlier = self.applied(&id)?;
        let purchased = self.books().purchased;
        match &earlier {
            Some(earlier) if (earlier.kind, earlier.amount, earlier.expires_at) == (kind, amount, expires_at) => {}
            Some(earlier) => {
                let message = format!("This id was used for another credit, of ${}.", earlier.amount);
                return Err(Refusal::new(Code::Conflict, message).param("id").into());
            }
            None if kind == Kind::Refund && amount > purchased => {
                let message = format!("amount_usd: must be at most the ${purchased} that this account has purchased.");
                return Err(Refusal::new(Code::SchemaMismatch, message).param("amount_usd").into());
            }
            None if expires_at.is_some_and(|expiry| expiry <= self.now()) => {
                let refusal = Refusal::new(Code::SchemaMismatch, "expires_at: must be in the future.");
                return Err(refusal.param("expires_at").into());
            }
            None => {
                if expires_at.is_some() {
                    self.check_grant_capacity()?;
                }
                self.apply_credit(&id, asked);
                self.review_billing()?;
            }
        }
        let credit = json!({ "object": "credit", "id": id, "kind": kind, "amount_usd": amount.usd() });
        let credit = with(credit, expiry_json(expires_at));
        Ok(Reply::data(with(with(credit, json!({ "applied": earlier.is_none() })), self.money())))
    }

    /// A credit's id outlives a deleted account and the ledger does not, so this tells whose a payment was.
    pub(super) fn is_in_ledger(&self, id: &str) -> Stored<bool> {
        let mut next = Some(String::new());
        while let Some(from) = next {
            let page = self.records.page::<Credit>(PREFIX, &from..END, PAGE)?;
            if page.items.iter().any(|(_, credit)| credit.id == id) {
                return Ok(true);
            }
            next = page.next;
        }
        Ok(false)
    }

    pub(super) fn money(&self) -> Json {
        let books = self.books();
        let held = self.leases.held();
        json!({ "balance": books.balance.usd(), "held": held.usd(), "lifetime_purchased": books.purchased.usd() })
    }

    /// Newest first.
    pub(super) fn list_credits(&self, cursor: &str) -> Step {
        let page = self.records.page::<Credit>(PREFIX, &read_cursor(cursor)?..END, PAGE)?;
        Ok(Reply::data(with(page.json(credit_row), self.money())))
    }

    /// Every hour that overlaps `from..to`, oldest first.
    pub(super) fn list_usage(&self, from: Millis, to: Option<Millis>, cursor: &str) -> Step {
        let start = read_cursor(cursor)?.max(hour_key(from));
        let end = to.map_or(END.into(), |to| hour_key(to + Millis::HOUR - Millis(1)));
        Ok(Reply::data(self.usage.page(&self.records, &start..&end, PAGE)?.json(usage_row)))
    }
}

fn credit_row(_: &str, Credit { id, kind, amount, at, expires_at }: &Credit) -> Json {
    let row = json!({ "id": id, "kind": kind, "amount_usd": amount.usd(), "created_at": at.timestamp() });
    with(row, expiry_json(*expires_at))
}

fn expiry_json(expires_at: Option<Millis>) -> Json {
    without_nulls(json!({ "expires_at": expires_at.map(Millis::timestamp) }))
}

fn usage_row(id: &str, totals: &Totals) -> Json {
    let mut parts = id.splitn(3, '/');
    let hour = parts.next().and_then(|hour| hour.parse().ok()).map(|hour| Millis::HOUR.times(hour).timestamp());
    let Usage { input, cached, output } = totals.usage;
    let tokens: Tokens = totals.usage.total();
    json!({
        "hour": hour,
        "key_id": parts.next(),
        "model": parts.next().filter(|model| !model.is_empty()),
        "requests": totals.requests,
        "tokens": tokens,
        "input_tokens": input,
        "cached_input_tokens": cached,
        "output_tokens": output,
        "cost_usd": totals.cost.usd(),
        "unbilled_usd": totals.unbilled.usd(),
    })
}

fn read_credit(fields: &Json) -> Result<(String, Applied), Refusal> {
    let node = Node::from_json(fields);
    let id = node.table(&["id", "kind", "amount_usd", "expires_at"])?.require("id")?;
    let text = id.text()?;
    if text.is_empty() || text.len() > MAX_CREDIT_ID || text.contains(char::is_control) {
        return Err(id.expected(&format!("1 to {MAX_CREDIT_ID} bytes of printable text")).into());
    }
    let kinds = [
        ("purchase", Kind::Purchase),
        ("grant", Kind::Grant),
        ("refund", Kind::Refund),
        ("adjustment", Kind::Adjustment),
    ];
    let kind = node.require("kind")?.choice(&kinds)?;
    let amount = node.require("amount_usd")?;
    let amount = match amount.number() {
        Ok(usd) if kind == Kind::Adjustment && usd < 0.0 => {
            let size = Micros::from_usd(-usd).filter(|size| !size.is_zero());
            Micros::ZERO - size.ok_or_else(|| amount.expected("from -10000000 to -0.000001, if it is negative"))?
        }
        _ => amount.usd()?,
    };
    let expires_at = node.optional("expires_at", |time| match kind {
        Kind::Grant => read_time(time),
        _ => Err(time.mistake("only a grant can expire")),
    })?;
    Ok((text.into(), Applied { expires_at, ..Applied::new(kind, amount) }))
}
