//! The core keeps a lease's owner as a number. Only a [`Constant`] goes in, so one comes out.

use roost_core::{
    Acquired, Cache, FillId, Key, Lifetime, LoadTerms, Payload, RefreshAfter, Tags, Ticket, Token,
};
use rustler::Env;

use super::block::Block;
use super::terms::Constant;

pub struct Request<'t> {
    pub owner: Constant,
    pub timeout: Lifetime,
    pub tags: Option<&'t Tags<Block>>,
    pub kept: Payload<Block>,
}

impl Request<'_> {
    /// Also returns the owner of the load to wait for, if there is one.
    #[inline]
    pub fn acquire(self, env: Env, cache: &Cache<Block>, key: Key) -> (Acquired, Option<Constant>) {
        let terms = LoadTerms { owner: self.owner.0, timeout: self.timeout, tags: self.tags };
        match cache.acquire(key, self.kept, terms, |owner| Constant(owner).is_live_process(env)) {
            loading @ Acquired::Loading { owner, .. } => (loading, Some(Constant(owner))),
            other => (other, None),
        }
    }

    pub fn acquire_reload(
        self,
        cache: &Cache<Block>,
        key: Key,
        age: RefreshAfter,
    ) -> Option<Ticket> {
        let terms = LoadTerms { owner: self.owner.0, timeout: self.timeout, tags: self.tags };
        cache.acquire_reload(key, self.kept, age, terms)
    }
}

/// As [`Request::acquire`], for a caller that will not load.
pub fn find(env: Env, cache: &Cache<Block>, key: Key) -> Option<(Acquired, Option<Constant>)> {
    match cache.find_load(key, |owner| Constant(owner).is_live_process(env))? {
        loading @ Acquired::Loading { owner, .. } => Some((loading, Some(Constant(owner)))),
        other => Some((other, None)),
    }
}

pub fn set_turn(env: Env, cache: &Cache<Block>, key: Key, token: Token) {
    cache.set_turn(key, token, Constant::caller(env).0);
}

pub fn open_fill(env: Env, cache: &Cache<Block>) -> FillId {
    cache.open_fill(Constant::caller(env).0)
}

pub fn collect(env: Env, cache: &Cache<Block>) {
    cache.collect_leases(|owner| Constant(owner).is_live_process(env));
}
