//! Keeps a path that most requests do not take out of the path that they do.

use std::hint::black_box;
use std::pin::Pin;

/// Its state does not add to the size of the caller's task, nor its code to the caller's function. V8 compiles a
/// function whole at its first call, and the optimiser would inline a future whose type it knew.
pub fn boxed<'a, T>(work: impl Future<Output = T> + 'a) -> Pin<Box<dyn Future<Output = T> + 'a>> {
    black_box(Box::pin(work))
}
