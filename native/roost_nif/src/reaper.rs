//! Frees large things on a thread of their own, since destructors run on normal schedulers.

use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};

/// Freeing more than this is worth handing over.
pub const LARGE_BYTES: u64 = 512 << 10;

/// Started on first use. If no thread can be had, sending fails and the caller frees after all.
static REAPER: LazyLock<Sender<Box<dyn Send>>> = LazyLock::new(|| {
    let (sender, garbage) = channel();
    let thread = std::thread::Builder::new().name("roost_reaper".into());
    let _ = thread.spawn(move || garbage.into_iter().for_each(drop));
    sender
});

pub fn drop_elsewhere(garbage: impl Send + 'static) {
    let _ = REAPER.send(Box::new(garbage));
}
