//! Payments, plans that are subscribed to or that expire, the credit that they include, and credit that lapses.

mod calendar;
mod credit_grants;
mod included;
mod payments;
mod plan;
mod trial;
