//! The Worker. It holds no account's state: it checks a request, asks the account's actor, and talks to the origin.
//!
//! `router` finds what a request is for. `proxy` is the path of one that goes to the origin.

mod auth;
mod body;
mod config;
mod destination;
mod endpoints;
mod http;
mod proxy;
mod router;
mod rpc;
mod throttle;
mod upstream;
mod world;
