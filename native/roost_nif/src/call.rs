//! Decodes a call's arguments, finds its cache, and gives it a quota of work.

use std::sync::atomic::Ordering::SeqCst;
use std::thread::LocalKey;

use roost_core::Lifetime::{self, Forever, Millis};
use roost_core::{Key, Quota, RefreshAfter, Spared};
use rustler::{Atom, Decoder, Encoder, Env, NewBinary, Term};

use crate::instance::{Backend, Handle, Instance};
use crate::vm::{self, Block, Fault, LocalSlot, Resource, ThreadState};
use crate::{atoms, registry::KnownNames};

/// The work of a step of a [`Quota`].
const NODES_PER_STEP: usize = 32;

/// A NIF call, with the names that its thread has looked up.
pub type Call<'a> = vm::Call<'a, KnownNames>;

impl ThreadState for KnownNames {
    #[inline(always)]
    fn slot() -> &'static LocalKey<LocalSlot<KnownNames>> {
        thread_local!(static LOCAL: LocalSlot<KnownNames> = const { LocalSlot::empty() });
        &LOCAL
    }
}

/// What a call does with a cache, which decides whether a cluster has to know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// As `Local`, for a call that only asks about the cache, which stays idle.
    Watch,
    Local,
    Read,
    Write,
}

impl<'a> Call<'a> {
    #[inline]
    pub fn decode<T: Decoder<'a>>(&self, position: usize) -> Result<T, Fault<'a>> {
        Ok(self.arg(position).decode()?)
    }

    #[inline(always)]
    pub fn is(&self, position: usize, atom: Atom) -> bool {
        self.arg(position).as_c_arg() == atom.as_c_arg()
    }

    /// Milliseconds or `infinity`.
    #[inline]
    pub fn lifetime(&self, position: usize) -> Result<Lifetime, Fault<'a>> {
        Ok(decode_lifetime(self.arg(position))?)
    }

    /// `nothing`, `atomic` or `written`.
    #[inline]
    pub fn spared(&self, position: usize) -> Spared {
        match () {
            () if self.is(position, atoms::nothing()) => Spared::Nothing,
            () if self.is(position, atoms::atomic()) => Spared::Atomic,
            () => Spared::Written,
        }
    }

    /// The cache in the first argument. A call that the cache's cluster has to make is declined.
    #[inline(always)]
    pub fn cache(&mut self, access: Access) -> Result<&'a Instance, Fault<'a>> {
        let (term, names) = (self.arg(0), self.state.take().expect("one cache for a call"));
        let (instance, is_store) = match names.is_latest(term) {
            true => (names.latest().ok_or(Fault::BadArgument)?, false),
            false => self.find_cache(term, names)?,
        };
        if instance.cache.is_stopped() && !is_open_though_stopped(instance, access) {
            return Err(atoms::stopped().into());
        }
        if access != Access::Watch {
            instance.note_use();
        }
        let mode = match (instance.backend, access) {
            (_, Access::Write) if instance.traps_writes.load(SeqCst) && !is_store => {
                atoms::first_write()
            }
            (Backend::Local, _) => return Ok(instance),
            (Backend::Invalidate, Access::Write) if !is_store => atoms::invalidate(),
            (Backend::Partition, Access::Read | Access::Write) if !is_store => atoms::partition(),
            (Backend::Client, Access::Read | Access::Write) if !is_store => atoms::client(),
            (Backend::Disabled, Access::Read | Access::Write) => atoms::disabled(),
            (Backend::Sandbox, Access::Read | Access::Write) => atoms::sandbox(),
            _ => return Ok(instance),
        };
        Err(Fault::Declined(self.reply((atoms::route(), mode, instance.id))?))
    }

    /// Also says whether the term names the cache's store on this node, which is never routed.
    fn find_cache(
        &mut self,
        term: Term<'a>,
        names: &'a mut KnownNames,
    ) -> Result<(&'a Instance, bool), Fault<'a>> {
        if let Some(handle) = Resource::<Handle>::borrow(term) {
            return Ok((&handle.0, false));
        }
        if term.is_atom() {
            return Ok((names.find(term).ok_or_else(atoms::unknown_cache)?, false));
        }
        if let Ok((tag, handle)) = term.decode::<(Atom, Term)>() {
            let handle = Resource::<Handle>::borrow(handle).filter(|_| tag == atoms::store());
            return Ok((&handle.ok_or_else(atoms::unknown_cache)?.0, true));
        }
        match term.decode::<(Atom, Term, Term)>() {
            Ok((tag, cache, hidden)) if tag == atoms::measured() && self.hidden_bytes.is_none() => {
                self.hidden_bytes = Some(hidden);
                self.find_cache(cache, names)
            }
            _ => Err(atoms::unknown_cache().into()),
        }
    }

    /// Returns the largest quota that this scheduler allows.
    #[inline]
    pub fn new_quota(&self) -> Quota<Block> {
        if self.is_dirty { Quota::long() } else { Quota::brief() }
    }

    #[inline]
    pub fn with_quota<R>(
        &mut self,
        instance: &Instance,
        work: impl FnOnce(&mut Quota<Block>) -> R,
    ) -> R {
        let mut quota = self.new_quota();
        let result = work(&mut quota);
        self.end_quota(instance, &quota);
        result
    }

    #[inline]
    pub fn end_quota(&mut self, instance: &Instance, quota: &Quota<Block>) {
        self.report((quota.spent() as usize).saturating_add(1).saturating_mul(NODES_PER_STEP));
        if self.is_dirty {
            // Sweeps may have come and gone since a long call began.
            instance.note_use();
        }
        if quota.has_first_notice {
            if self.arg(0).is_ref() {
                instance.remember_handle(self.arg(0));
            }
            instance.announce_notices(self.env);
        }
    }

    /// Runs `work` on the key that the call has packed, with a quota.
    #[inline(always)]
    pub fn with_key<R>(
        &mut self,
        instance: &Instance,
        work: impl FnOnce(Key, &mut Quota<Block>) -> R,
    ) -> R {
        let mut quota = self.new_quota();
        let result = work(instance.cache.key(self.key_bytes()), &mut quota);
        self.end_quota(instance, &quota);
        result
    }
}

#[cold]
fn is_open_though_stopped(instance: &Instance, access: Access) -> bool {
    matches!(access, Access::Watch | Access::Local) && instance.is_sealed.load(SeqCst)
}

#[inline]
pub fn decode_lifetime(term: Term) -> rustler::NifResult<Lifetime> {
    if atoms::infinity() == term { Ok(Forever) } else { term.decode().map(Millis) }
}

pub fn decode_refresh_after(term: Term) -> rustler::NifResult<RefreshAfter> {
    match decode_lifetime(term) {
        Ok(Forever) => Ok(RefreshAfter::Never),
        Ok(Millis(age)) => Ok(RefreshAfter::Millis(age)),
        Err(_) => term.decode().map(RefreshAfter::Share),
    }
}

pub fn encode_lifetime(env: Env, lifetime: Lifetime) -> Term {
    match lifetime {
        Millis(millis) => millis.encode(env),
        Forever => atoms::infinity().encode(env),
    }
}

pub fn encode_bytes<'a>(env: Env<'a>, bytes: &[u8]) -> Term<'a> {
    let mut binary = NewBinary::new(env, bytes.len());
    binary.copy_from_slice(bytes);
    binary.into()
}
