//! Passes each of a shard's questions to the policy that its cache was given.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use super::adaptive::{Adaptive, Learner};
use super::exact::{Exact, Lfu, Lru, TwoTier};
use super::{Arrival, Policy, Standing};
use crate::table::{Place, Table};
use crate::{Cause, Entry, PolicyKind, Shared};

/// A shard's policy. The adaptive part is always there, since its history also serves
/// [`crate::Admit::SecondMiss`] under an exact order; it takes no memory until it is used.
pub(crate) struct ShardPolicy {
    pub adaptive: Adaptive,
    pub exact: Option<Box<ExactOrder>>,
}

pub(crate) enum ExactOrder {
    Lru(Exact<Lru>),
    Lfu(Exact<Lfu>),
    TwoTier(Exact<TwoTier>),
}

impl ShardPolicy {
    pub fn new(kind: PolicyKind, learner: &Arc<Learner>, shard: usize) -> ShardPolicy {
        let exact = match kind {
            PolicyKind::Adaptive => None,
            PolicyKind::Lru => Some(ExactOrder::Lru(Exact::new(Lru))),
            PolicyKind::Lfu => Some(ExactOrder::Lfu(Exact::new(Lfu::default()))),
            PolicyKind::TwoTier { recent, .. } => {
                Some(ExactOrder::TwoTier(Exact::new(TwoTier::new(recent))))
            }
        };
        ShardPolicy { adaptive: Adaptive::new(learner.clone(), shard), exact: exact.map(Box::new) }
    }

    /// As [`Policy::victim`], but none if a look at other shards may find a much better one.
    #[inline]
    pub fn sure_victim<S: Shared>(
        &mut self,
        table: &Table<S>,
        spared: Option<Place>,
    ) -> Option<Place> {
        match self.exact {
            None => self.adaptive.sure_victim(table, spared),
            Some(_) => self.victim(table, spared),
        }
    }

    /// The entries in the frequent tier, where there is one.
    pub fn frequent_len(&self) -> Option<u64> {
        match self.exact.as_deref()? {
            ExactOrder::TwoTier(exact) => Some(exact.rule().frequent_len()),
            _ => None,
        }
    }
}

macro_rules! dispatch {
    ($order:ident.$deref:ident().$method:ident($($argument:expr),*)) => {
        match $order.exact.$deref() {
            None => $order.adaptive.$method($($argument),*),
            Some(ExactOrder::Lru(exact)) => exact.$method($($argument),*),
            Some(ExactOrder::Lfu(exact)) => exact.$method($($argument),*),
            Some(ExactOrder::TwoTier(exact)) => exact.$method($($argument),*),
        }
    };
}

impl Policy for ShardPolicy {
    #[inline]
    fn admit<S: Shared>(&mut self, arrival: Arrival, table: &Table<S>) -> u32 {
        dispatch!(self.as_deref_mut().admit(arrival, table))
    }

    #[inline(always)]
    fn rewrite(&mut self, mark: u32, arrival: Arrival) -> u32 {
        dispatch!(self.as_deref_mut().rewrite(mark, arrival))
    }

    fn read(&mut self, mark: &AtomicU32) {
        dispatch!(self.as_deref_mut().read(mark))
    }

    #[inline]
    fn victim<S: Shared>(&mut self, table: &Table<S>, spared: Option<Place>) -> Option<Place> {
        dispatch!(self.as_deref_mut().victim(table, spared))
    }

    #[inline]
    fn forget<S: Shared>(&mut self, gone: &Entry<S>, size: u64, cause: Cause, table: &Table<S>) {
        dispatch!(self.as_deref_mut().forget(gone, size, cause, table))
    }

    fn standing(&self, mark: u32) -> Standing {
        dispatch!(self.as_deref().standing(mark))
    }
}
