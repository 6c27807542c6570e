//! Stripe's events: what each says, how they merge, and what they mean for an account.

mod payment;
mod subscription;
pub mod subscription_event;
