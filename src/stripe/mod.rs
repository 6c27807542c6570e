//! Stripe's events: what each says, how they merge, and what they mean for an account.

mod fields;
mod invoice;
mod payment;
mod payment_event;
pub mod receipt;
pub mod signature;
mod subscription;
pub mod subscription_event;
pub mod webhook;
