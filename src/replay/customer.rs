//! An account as the replay sets it up: with ample money, and the plan that its rows name.

use super::actor::{Actor, Stage};
use super::outcome::Outcomes;
use super::row::Name;
use crate::account::Account;
use crate::base::units::Micros;
use crate::protocol::command::{Admin, Command};
use crate::storage::store::Stored;
use serde_json::json;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub struct Customer {
    pub name: String,
    pub actor: Rc<Actor<Account>>,
    pub outcomes: RefCell<Outcomes>,
    plan: Cell<Name>,
}

impl Customer {
    pub fn open(stage: &Rc<Stage>, name: &str) -> Stored<Rc<Self>> {
        let (outcomes, plan) = Default::default();
        let customer = Self { name: name.into(), actor: Actor::open(stage)?, outcomes, plan };
        customer.administer(Admin::Configure { changes: json!({}) });
        // A grant leaves the tier alone.
        let fields = json!({ "id": "replay", "kind": "grant", "amount_usd": Micros::MAX_USD });
        customer.administer(Admin::Credit { fields });
        Ok(Rc::new(customer))
    }

    /// A fault is kept by the stage.
    fn administer(&self, admin: Admin) {
        _ = self.actor.apply(&Command::Admin(admin));
    }

    /// `id` is `None` for a plan that the policy lacks. A row that names no plan changes nothing.
    pub fn assign(&self, plan: Name, id: Option<&str>) {
        if plan != 0 && self.plan.replace(plan) != plan {
            self.administer(Admin::Configure { changes: json!({ "plan": id }) });
        }
    }
}
