//! One NIF call: its arguments, its thread's scratch space, and its move to a dirty scheduler.

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use roost_core::{Busy, Lifetime, Quota, Reader};
use rustler::sys::{self, ErlNifEnv, ErlNifTerm};
use rustler::{Atom, Decoder, Encoder, Env, Term};

use crate::atoms;
use crate::block::Block;
use crate::instance::{Cluster, Handle, Instance};
use crate::packing::Scratch;
use crate::registry::KnownNames;
use crate::resource::{Carrier, Resource};

/// Work is counted in nodes of a term, about 10 ns each. This many fit a normal scheduler.
pub const BRIEF_NODES: usize = 16_384;

/// The work reported as one percent of a timeslice, and that of a step of a [`Quota`].
const NODES_PER_PERCENT: usize = 512;
const NODES_PER_STEP: usize = 32;

pub type RawNif = unsafe extern "C" fn(*mut ErlNifEnv, c_int, *const ErlNifTerm) -> ErlNifTerm;
pub type Reply = Result<ErlNifTerm, Fault>;

pub enum Fault {
    /// Too much work for a normal scheduler: run the call again on a dirty one.
    Heavy,
    BadArgument,
    /// The call changed nothing, and this result tells the Erlang side why.
    Declined(ErlNifTerm),
    Raise(ErlNifTerm),
}

impl From<Busy> for Fault {
    fn from(_: Busy) -> Fault {
        Fault::Heavy
    }
}

impl From<rustler::Error> for Fault {
    fn from(_: rustler::Error) -> Fault {
        Fault::BadArgument
    }
}

impl From<Atom> for Fault {
    fn from(reason: Atom) -> Fault {
        Fault::Declined(reason.as_c_arg())
    }
}

/// What a call does with a cache, which decides whether a cluster has to know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Local,
    Read,
    Write,
}

/// What a thread keeps between calls.
struct Local {
    reader: Reader,
    names: KnownNames,
    scratch: Scratch,
    unreported_nodes: usize,
}

impl Local {
    fn new(reader: Reader) -> Local {
        let (names, scratch) = Default::default();
        Local { reader, names, scratch, unreported_nodes: 0 }
    }

    #[inline(always)]
    fn of_this_scheduler() -> *mut Local {
        thread_local!(static LOCAL: Cell<*mut Local> = const { Cell::new(std::ptr::null_mut()) });
        static NEXT_LANE: AtomicUsize = AtomicUsize::new(0);
        #[cold]
        fn first_call() -> *mut Local {
            // SAFETY: each thread gets a lane of its own, and a call makes one read at a time.
            let reader = unsafe { Reader::on_lane(NEXT_LANE.fetch_add(1, Relaxed)) };
            LOCAL.set(Box::into_raw(Box::new(Local::new(reader))));
            LOCAL.get()
        }
        Some(LOCAL.get()).filter(|local| !local.is_null()).unwrap_or_else(first_call)
    }
}

pub struct Call<'a> {
    pub env: Env<'a>,
    args: &'a [ErlNifTerm],
    pub is_dirty: bool,
    pub reader: Reader,
    names: Option<&'a mut KnownNames>,
    pub scratch: &'a mut Scratch,
    pub unreported_nodes: &'a mut usize,
    /// From a measured call: by argument position, the bytes that a NIF can't see in it.
    pub hidden_bytes: Option<Term<'a>>,
}

/// Runs `body` as a NIF. `on_dirty` is the same NIF for a dirty scheduler, or `None` if this is
/// on one.
///
/// # Safety
/// The first three arguments must be those that the VM passed to a NIF.
#[inline(always)]
pub unsafe fn run(
    raw_env: *mut ErlNifEnv,
    argc: c_int,
    argv: *const ErlNifTerm,
    on_dirty: Option<(&CStr, RawNif)>,
    body: impl for<'a> FnOnce(&mut Call<'a>) -> Reply,
) -> ErlNifTerm {
    let mut passing;
    // SAFETY: the VM's arguments are valid for this call. NIFs do not nest, so nothing else
    // refers to this thread's `Local`.
    let (env, args, local) = unsafe {
        let local = match on_dirty {
            Some(_) => &mut *Local::of_this_scheduler(),
            None => {
                passing = Local::new(Reader::GUEST);
                &mut passing
            }
        };
        (Env::new(&raw_env, raw_env), std::slice::from_raw_parts(argv, argc as usize), local)
    };
    let mut call = Call {
        env,
        args,
        is_dirty: on_dirty.is_none(),
        reader: local.reader,
        names: Some(&mut local.names),
        scratch: &mut local.scratch,
        unreported_nodes: &mut local.unreported_nodes,
        hidden_bytes: None,
    };
    // Only one word leaves the closure, which keeps it in a register.
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        // SAFETY: this is what the NIF returns.
        body(&mut call).unwrap_or_else(|fault| unsafe { give_up(env, args, on_dirty, fault) })
    }));
    // SAFETY: as above.
    outcome.unwrap_or_else(|panic| unsafe { give_up(env, args, None, explain_panic(env, panic)) })
}

/// # Safety
/// The result must be returned to the VM from the calling NIF.
#[cold]
unsafe fn give_up(
    env: Env,
    args: &[ErlNifTerm],
    on_dirty: Option<(&CStr, RawNif)>,
    fault: Fault,
) -> ErlNifTerm {
    // SAFETY: each of these is returned to the VM at once, as the documentation asks.
    unsafe {
        match (fault, on_dirty) {
            (Fault::Declined(result), _) => result,
            (Fault::Raise(reason), _) => sys::enif_raise_exception(env.as_c_arg(), reason),
            (Fault::Heavy, Some((name, nif))) => schedule_dirty(env, name, nif, args),
            (Fault::Heavy | Fault::BadArgument, _) => sys::enif_make_badarg(env.as_c_arg()),
        }
    }
}

#[cold]
fn explain_panic(env: Env, panic: Box<dyn std::any::Any + Send>) -> Fault {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    let message = owned.or(panic.downcast_ref::<&str>().copied()).unwrap_or("unknown");
    Fault::Raise((atoms::roost_panic(), message).encode(env).as_c_arg())
}

/// # Safety
/// The result must be returned to the VM from the calling NIF.
unsafe fn schedule_dirty(env: Env, name: &CStr, nif: RawNif, args: &[ErlNifTerm]) -> ErlNifTerm {
    let (flags, argc) = (sys::ERL_NIF_DIRTY_JOB_CPU_BOUND as c_int, args.len() as c_int);
    // SAFETY: the arguments are terms of the calling process.
    unsafe {
        sys::enif_schedule_nif(env.as_c_arg(), name.as_ptr(), flags, nif, argc, args.as_ptr())
    }
}

type Ending = Box<dyn for<'a> FnOnce(&mut Call<'a>) -> Term<'a> + Send>;

unsafe extern "C" fn run_ending(
    env: *mut ErlNifEnv,
    argc: c_int,
    argv: *const ErlNifTerm,
) -> ErlNifTerm {
    // SAFETY: the VM calls this as a NIF.
    unsafe {
        run(env, argc, argv, None, |call| {
            Ok(Carrier::take::<Ending>(call.arg(0)).ok_or(Fault::BadArgument)?(call).as_c_arg())
        })
    }
}

impl<'a> Call<'a> {
    #[inline(always)]
    pub fn arg(&self, position: usize) -> Term<'a> {
        // SAFETY: the arguments belong to this environment.
        unsafe { Term::new(self.env, self.args[position]) }
    }

    #[inline]
    pub fn decode<T: Decoder<'a>>(&self, position: usize) -> Result<T, Fault> {
        Ok(self.arg(position).decode()?)
    }

    #[inline(always)]
    pub fn is(&self, position: usize, atom: Atom) -> bool {
        self.args[position] == atom.as_c_arg()
    }

    /// Milliseconds or `infinity`.
    #[inline]
    pub fn lifetime(&self, position: usize) -> Result<Lifetime, Fault> {
        Ok(decode_lifetime(self.arg(position))?)
    }

    #[inline(always)]
    pub fn reply(&self, value: impl Encoder) -> Reply {
        Ok(value.encode(self.env).as_c_arg())
    }

    /// The cache in the first argument. A call that the cache's cluster has to make is declined.
    #[inline(always)]
    pub fn cache(&mut self, access: Access) -> Result<&'a Instance, Fault> {
        let (term, names) = (self.arg(0), self.names.take().expect("one cache for a call"));
        let (instance, is_store) = match names.latest(term).map(std::ptr::from_ref) {
            // SAFETY: `names` is given up for the rest of the call, and keeps the cache alive.
            Some(instance) => (unsafe { &*instance }, false),
            None => self.find_cache(term, names)?,
        };
        if instance.cache.is_stopped() {
            return Err(atoms::stopped().into());
        }
        let mode = match (instance.cluster, access) {
            (Cluster::None, _) => return Ok(instance),
            (Cluster::Invalidate, Access::Write) if !is_store => atoms::invalidate(),
            (Cluster::Partition, Access::Read | Access::Write) if !is_store => atoms::partition(),
            _ => return Ok(instance),
        };
        Err(Fault::Declined((atoms::route(), mode, instance.id).encode(self.env).as_c_arg()))
    }

    /// Also says whether the term names the cache's store on this node, which is never routed.
    fn find_cache(
        &mut self,
        term: Term<'a>,
        names: &'a mut KnownNames,
    ) -> Result<(&'a Instance, bool), Fault> {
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

    /// Gives up unless this is a dirty scheduler or the work `is_brief`.
    #[inline]
    pub fn stay_if(&self, is_brief: bool) -> Result<(), Fault> {
        if is_brief || self.is_dirty { Ok(()) } else { Err(Fault::Heavy) }
    }

    /// As long a quota as this scheduler allows.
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
        if quota.has_news {
            if self.arg(0).is_ref() {
                instance.remember_handle(self.arg(0));
            }
            instance.announce_notices(self.env);
        }
    }

    /// Tells the scheduler of work done, so that a loop of calls yields in time.
    #[inline(always)]
    pub fn report(&mut self, nodes: usize) {
        *self.unreported_nodes = self.unreported_nodes.saturating_add(nodes);
        if *self.unreported_nodes >= NODES_PER_PERCENT && !self.is_dirty {
            let percent = (std::mem::take(self.unreported_nodes) / NODES_PER_PERCENT).min(100);
            // SAFETY: this is the calling process's environment, and the percentage is in range.
            unsafe { sys::enif_consume_timeslice(self.env.as_c_arg(), percent as c_int) };
        }
    }

    /// Ends the call with `ending`, on a dirty scheduler if it takes too many `nodes` for this one.
    /// What the call has done so far is not repeated.
    pub fn finish(
        &mut self,
        nodes: usize,
        ending: impl for<'b> FnOnce(&mut Call<'b>) -> Term<'b> + Send + 'static,
    ) -> Reply {
        if nodes <= BRIEF_NODES || self.is_dirty {
            return Ok(ending(self).as_c_arg());
        }
        let carrier = Carrier::wrap(Box::new(ending) as Ending).encode(self.env);
        // SAFETY: every caller returns this reply as its own.
        Ok(unsafe { schedule_dirty(self.env, c"unpack", run_ending, &[carrier.as_c_arg()]) })
    }
}

#[inline]
pub fn decode_lifetime(term: Term) -> rustler::NifResult<Lifetime> {
    if term.as_c_arg() == atoms::infinity().as_c_arg() {
        Ok(Lifetime::Forever)
    } else {
        term.decode().map(Lifetime::Millis)
    }
}

pub fn encode_lifetime(env: Env, lifetime: Lifetime) -> Term {
    match lifetime {
        Lifetime::Millis(millis) => millis.encode(env),
        Lifetime::Forever => atoms::infinity().encode(env),
    }
}
