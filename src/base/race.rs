//! Waiting for the first of two things.

use futures_util::future::{Either, select};
use std::pin::pin;

/// The result of whichever ends first. The other is dropped.
pub async fn race<T>(first: impl Future<Output = T>, second: impl Future<Output = T>) -> T {
    match select(pin!(first), pin!(second)).await {
        Either::Left((result, _)) | Either::Right((result, _)) => result,
    }
}
