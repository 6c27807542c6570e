//! Where one attempt goes, and the permits that it holds there.

use super::destination::Destination;
use super::lease::Lost;
use super::permit::{Permit, observe_locally};
use super::world::World;
use crate::policy::upstream::ORIGIN;
use crate::protocol::upstream::{Observation, UpstreamOutcome};
use crate::protocol::verdict::HeldSlot;
use crate::window::amounts::Amounts;
use futures_util::future::{join_all, select_all};
use std::cell::Cell;
use std::rc::Rc;

/// All that its sender needs to know of an attempt.
pub struct Endpoint {
    pub destination: Rc<Destination>,
    /// That upstream's own name for the model.
    pub model: Option<String>,
    pub credential: String,
    pub secret: Option<Rc<str>>,
}

impl Endpoint {
    /// It goes with the credential of an origin that uses none of what upstreams can do.
    pub fn is_plain(&self) -> bool {
        self.destination.key_holder().is_plain_origin()
    }
}

pub(super) struct Placement<W: World> {
    pub endpoint: Endpoint,
    /// Its place in the request's list of upstreams.
    pub rank: usize,
    /// The upstream's own, then the origin's if it lies behind that. A plain origin needs none.
    pub permits: Vec<Permit<W>>,
    /// What the attempt has shown of the upstream.
    pub observed: Cell<Option<Observation>>,
}

impl<W: World> Placement<W> {
    pub fn is_leased(&self) -> bool {
        self.permits.iter().any(Permit::is_leased)
    }

    /// Renews its leases for as long as this is awaited. It ends only if the work must stop.
    pub async fn keep(&self) -> Lost {
        keep_all(&self.permits).await
    }

    /// Counts a session's running total. False once a limit is spent.
    pub async fn count(&self, total: Amounts) -> bool {
        join_all(self.permits.iter().map(|permit| permit.count(total))).await.into_iter().all(|has_room| has_room)
    }

    pub fn held_slots(&self, amounts: Amounts) -> Vec<HeldSlot> {
        self.permits.iter().filter_map(|permit| permit.held_slot(amounts)).collect()
    }

    /// Notes what the attempt has shown. A plain origin has no permit to take that up, and only its credential matters.
    pub fn observe(&self, world: &W, observed: Option<Observation>) {
        self.observed.set(observed);
        if let (Some(it @ (Observation::Worked | Observation::CredentialRefused)), []) = (observed, &self.permits[..]) {
            self.endpoint.secret.iter().for_each(|_| observe_locally(world, [ORIGIN, "", "", ""], it));
        }
    }

    pub async fn settle(&self, outcome: UpstreamOutcome) {
        let observed = self.observed.take();
        let key_holder = &self.endpoint.destination.key_holder().upstream.name;
        // What is said of a credential concerns the upstream that owns it. A plain origin is never paused, and has no
        // permit, so what lies behind it hears of a refusal in its place.
        let seen_by = |permit: &Permit<W>| {
            observed.filter(|observed| match observed {
                Observation::Worked | Observation::Failed => true,
                Observation::CredentialRefused if self.endpoint.is_plain() => true,
                Observation::CredentialRefused | Observation::RateLimited(_) => permit.upstream() == key_holder,
            })
        };
        join_all(self.permits.iter().map(|permit| permit.settle(outcome, seen_by(permit)))).await;
    }
}

pub(super) async fn keep_all<W: World>(permits: &[Permit<W>]) -> Lost {
    if permits.is_empty() {
        return std::future::pending().await;
    }
    select_all(permits.iter().map(|permit| Box::pin(permit.keep()))).await.0
}
