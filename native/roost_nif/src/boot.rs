//! Tells one boot of the system from the next. `init:restart()` ends every process and unloads
//! every module, but this library stays mapped, and its caches with it.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::instance::Instance;
use crate::vm::Constant;
use crate::{reaper, registry};

/// Notes the boot that loads the library, and stops the caches of any other.
pub fn enter(boot: Constant) {
    static CURRENT: Mutex<Option<Constant>> = Mutex::new(None);
    if CURRENT.lock().replace(boot) == Some(boot) {
        return;
    }
    let caches = registry::retire_all();
    // Until there has been a cache, nothing keeps the library mapped for the reaper's thread.
    if !caches.is_empty() {
        reaper::drop_elsewhere(Leftovers(caches));
    }
}

struct Leftovers(Vec<Arc<Instance>>);

impl Drop for Leftovers {
    /// Dropping the references is not enough: schedulers remember names, and a cache may hold its
    /// own handle.
    fn drop(&mut self) {
        for instance in &self.0 {
            instance.cache.stop();
            instance.cache.close_notices();
        }
    }
}
