//! Frees large things on a thread of their own, since destructors run on normal schedulers.

use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};

use crate::vm::Original;

/// Anything larger than this is freed on the reaper's thread.
pub const LARGE_BYTES: u64 = 512 << 10;

/// Started on first use. If no thread can be had, sending fails and the caller frees after all.
static REAPER: LazyLock<Sender<Box<dyn Send>>> = LazyLock::new(|| {
    let (sender, garbage) = channel();
    let thread = std::thread::Builder::new().name("roost_reaper".into());
    let _ = thread.spawn(move || garbage.into_iter().for_each(drop));
    sender
});

/// Joins the end of the VM's queue of resources to destroy. Destroying it closes its channel.
pub struct Marker(#[expect(dead_code, reason = "only dropped")] pub Option<Sender<()>>);

/// Keeps the library mapped for good, as the reaper's thread needs, by a resource that never dies.
/// It can't be made in `load`: a resource type is ready only once that has returned.
pub fn pin_library() -> &'static Original<Marker> {
    static PIN: LazyLock<Original<Marker>> = LazyLock::new(|| Original::new(Marker(None)));
    &PIN
}

pub fn drop_elsewhere(garbage: impl Send + 'static) {
    let _ = REAPER.send(Box::new(garbage));
}
