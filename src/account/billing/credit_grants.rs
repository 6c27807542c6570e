//! Credit grants: the parts of the balance that lapse. What ends soonest is spent first.

use crate::account::ledger::Kind;
use crate::account::records::books::{CreditGrant, INCLUDED};
use crate::account::records::lease::State;
use crate::account::state::Account;
use crate::base::code::Code;
use crate::base::refusal::Refusal;
use crate::base::units::{Micros, Millis};
use crate::storage::store::Stored;

/// Every row of the journal has them all.
const MAX_GRANTS: usize = 200;

impl Account {
    pub(in crate::account) fn check_grant_capacity(&mut self) -> Result<(), Refusal> {
        let grants = &mut self.books_mut().grants;
        grants.retain(|grant| grant.entry == INCLUDED || !grant.left.is_zero());
        if grants.iter().filter(|grant| grant.entry != INCLUDED).count() < MAX_GRANTS {
            return Ok(());
        }
        let message = format!("An account can have {MAX_GRANTS} grants that are yet to be spent or to expire.");
        Err(Refusal::new(Code::CapExceeded, message).param("expires_at"))
    }

    /// Marks `amount`, which the balance has already gained, as lapsing at `ends`.
    pub(in crate::account) fn fill_grant(&mut self, entry: u64, amount: Micros, ends: Millis) {
        let grants = &mut self.books_mut().grants;
        match grants.iter_mut().find(|grant| grant.entry == entry) {
            Some(grant) => grant.left += amount,
            None => {
                let place = grants.partition_point(|grant| grant.ends <= ends);
                grants.insert(place, CreditGrant { entry, left: amount, spent: Micros::ZERO, ends });
            }
        }
        self.pay_debt();
    }

    /// Takes a charge off the balance. One below zero corrects an earlier charge.
    pub(in crate::account) fn spend(&mut self, cost: Micros) {
        let freed = self.freed().min(cost).max(Micros::ZERO);
        let books = self.books_mut();
        books.balance -= cost;
        books.carried -= freed;
        self.draw(cost - freed);
        if cost < Micros::ZERO {
            self.pay_debt();
        }
    }

    fn draw(&mut self, mut amount: Micros) {
        for grant in &mut self.books_mut().grants {
            let part = amount.min(grant.left).max(Micros::ZERO - grant.spent);
            grant.left -= part;
            grant.spent += part;
            amount -= part;
        }
    }

    /// A debt is paid by any money that there is, or it would outlive every month's credit.
    pub(in crate::account) fn pay_debt(&mut self) {
        let books = self.books();
        let lapsing = books.grants.iter().fold(books.carried, |sum, grant| sum + grant.left);
        self.draw((lapsing - books.balance).max(Micros::ZERO));
    }

    /// Ends a credit grant, and gives what lapsed. What running requests hold of it is carried until they end,
    /// first for those that end soonest.
    pub(super) fn end_grant(&mut self, entry: u64, at: Millis) -> Stored<Micros> {
        let grants = &mut self.books_mut().grants;
        let Some(place) = grants.iter().position(|grant| grant.entry == entry) else { return Ok(Micros::ZERO) };
        let mut left = grants.remove(place).left;
        for id in self.leases.ids() {
            let lease = self.leases.get(id).filter(|lease| lease.state != State::Lapsed);
            let part = lease.map_or(Micros::ZERO, |lease| lease.held() - lease.carried).min(left);
            if part > Micros::ZERO {
                self.leases.update(id, |lease| lease.carried += part);
                self.books_mut().carried += part;
                left -= part;
            }
        }
        let id = if entry == INCLUDED { "included".into() } else { self.id_of_entry(entry)? };
        self.lapse(&id, left, at);
        Ok(left)
    }

    /// What was carried for leases that have ended, and has not gone to their charges.
    fn freed(&self) -> Micros {
        self.books().carried - self.leases.carried()
    }

    pub(in crate::account) fn lapse_freed(&mut self, at: Millis) {
        let freed = self.freed().max(Micros::ZERO);
        self.books_mut().carried -= freed;
        self.lapse("held", freed, at);
    }

    fn lapse(&mut self, id: &str, amount: Micros, at: Millis) {
        if !amount.is_zero() {
            self.enter_at(id, Kind::Lapse, Micros::ZERO - amount, at);
        }
    }
}
