//! A resource that carries a Rust value between calls.

use std::any::Any;

use parking_lot::Mutex;
use rustler::Term;

use super::resource::Resource;
use crate::reaper;

/// Any Rust value, carried from one call to a later one.
pub struct Carrier(Mutex<Option<Box<dyn Any + Send>>>);

impl Carrier {
    /// Frees the content off the scheduler, because it may be a large result or an open file.
    pub fn release(self) {
        if let Some(content) = self.0.into_inner() {
            reaper::drop_elsewhere(content);
        }
    }

    pub fn wrap(content: impl Any + Send) -> Resource<Carrier> {
        Resource::new(Carrier(Mutex::new(Some(Box::new(content)))))
    }

    pub fn take<T: Any>(term: Term) -> Option<T> {
        let content = Resource::<Carrier>::borrow(term)?.0.lock().take()?;
        content.downcast().ok().map(|content| *content)
    }

    pub fn with<T: Any, R>(term: Term, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        Resource::<Carrier>::borrow(term)?.0.lock().as_mut()?.downcast_mut().map(work)
    }
}
