//! One NIF call: its arguments, its thread's scratch space, and its move to a dirty scheduler.

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::LocalKey;

use roost_core::{Busy, Reader};
use rustler::sys::{self, ErlNifEnv, ErlNifTerm};
use rustler::{Encoder, Env, LocalPid, OwnedEnv, Term};

use super::carrier::Carrier;
use super::scratch::Scratch;
use super::terms::SlimTerm;
use crate::atoms;

/// Work is counted in nodes of a term, about 10 ns each. This many fit a normal scheduler.
pub const BRIEF_NODES: usize = 16_384;

/// The work reported as one percent of a timeslice.
const NODES_PER_PERCENT: usize = 512;

type Argv = *const ErlNifTerm;
type RawNif = unsafe extern "C" fn(*mut ErlNifEnv, c_int, Argv) -> ErlNifTerm;
type OnDirty<'n> = Option<(&'n CStr, RawNif)>;
pub type Reply<'a> = Result<SlimTerm<'a>, Fault<'a>>;

pub enum Fault<'a> {
    /// Too much work for a normal scheduler: run the call again on a dirty one.
    Heavy,
    BadArgument,
    /// The call changed nothing, and this result tells the Erlang side why.
    Declined(SlimTerm<'a>),
    /// A carrier with the rest of the call, to run on a dirty scheduler.
    Continue(SlimTerm<'a>),
}

impl From<Busy> for Fault<'_> {
    fn from(_: Busy) -> Self {
        Fault::Heavy
    }
}

impl From<rustler::Error> for Fault<'_> {
    fn from(_: rustler::Error) -> Self {
        Fault::BadArgument
    }
}

impl From<rustler::Atom> for Fault<'_> {
    fn from(reason: rustler::Atom) -> Self {
        Fault::Declined(SlimTerm::atom(reason))
    }
}

/// What the layer above keeps on each thread between calls. This module never looks inside it.
pub trait ThreadState: Default + 'static {
    /// The implementer declares the thread-local variable, because a static can't be generic.
    fn slot() -> &'static LocalKey<LocalSlot<Self>>;
}

/// Points to a scheduler's [`Local`] from its first call on.
pub struct LocalSlot<S>(Cell<*mut Local<S>>);

impl<S> LocalSlot<S> {
    pub const fn empty() -> LocalSlot<S> {
        LocalSlot(Cell::new(std::ptr::null_mut()))
    }
}

/// What a thread keeps between calls.
struct Local<S> {
    reader: Reader,
    state: S,
    scratch: Scratch,
    unreported_nodes: usize,
}

impl<S: ThreadState> Local<S> {
    fn new(reader: Reader) -> Local<S> {
        let (state, scratch) = Default::default();
        Local { reader, state, scratch, unreported_nodes: 0 }
    }

    #[inline(always)]
    fn of_this_scheduler() -> *mut Local<S> {
        static NEXT_LANE: AtomicUsize = AtomicUsize::new(0);
        #[cold]
        fn first_call<S: ThreadState>() -> *mut Local<S> {
            // SAFETY: each thread gets a lane of its own, and a call makes one read at a time.
            let reader = unsafe { Reader::on_lane(NEXT_LANE.fetch_add(1, Relaxed)) };
            let local = Box::into_raw(Box::new(Local::new(reader)));
            S::slot().with(|slot| slot.0.set(local));
            local
        }
        Some(S::slot().with(|slot| slot.0.get()))
            .filter(|local| !local.is_null())
            .unwrap_or_else(first_call)
    }
}

pub struct Call<'a, S> {
    pub env: Env<'a>,
    args: &'a [ErlNifTerm],
    pub is_dirty: bool,
    /// Reads must not nest, which nothing checks: one made inside another shares its lane.
    pub reader: Reader,
    pub state: Option<&'a mut S>,
    pub(super) has_key: bool,
    pub(super) scratch: &'a mut Scratch,
    pub(super) unreported_nodes: &'a mut usize,
    /// From a measured call: by argument position, the bytes that a NIF can't see in it.
    pub hidden_bytes: Option<Term<'a>>,
}

/// Runs `body` as a NIF. `on_dirty` is the same NIF for a dirty scheduler, or `None` if this is
/// on one.
///
/// # Safety
/// The first three arguments must be those that the VM passed to a NIF.
#[inline(always)]
pub unsafe fn run<S: ThreadState>(
    raw_env: *mut ErlNifEnv,
    argc: c_int,
    argv: Argv,
    on_dirty: OnDirty,
    body: impl for<'a> FnOnce(&mut Call<'a, S>) -> Reply<'a>,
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
        state: Some(&mut local.state),
        scratch: &mut local.scratch,
        unreported_nodes: &mut local.unreported_nodes,
        has_key: false,
        hidden_bytes: None,
    };
    // Only one word leaves the closure, which keeps it in a register.
    let outcome = catch_unwind(AssertUnwindSafe(|| match body(&mut call) {
        Ok(term) => term.0,
        // SAFETY: this is what the NIF returns.
        Err(fault) => unsafe { give_up::<S>(env, args, on_dirty, fault) },
    }));
    // SAFETY: as above.
    outcome
        .unwrap_or_else(|panic| unsafe { sys::enif_raise_exception(raw_env, explain(env, panic)) })
}

/// # Safety
/// The result must be returned to the VM from the calling NIF.
#[cold]
unsafe fn give_up<S: ThreadState>(
    env: Env,
    args: &[ErlNifTerm],
    on_dirty: OnDirty,
    fault: Fault,
) -> ErlNifTerm {
    let (env, flags) = (env.as_c_arg(), sys::ERL_NIF_DIRTY_JOB_CPU_BOUND as c_int);
    // SAFETY: the terms are the calling process's, and each result goes to the VM at once.
    unsafe {
        let schedule = |name: &CStr, nif: RawNif, args: &[ErlNifTerm]| {
            sys::enif_schedule_nif(env, name.as_ptr(), flags, nif, args.len() as _, args.as_ptr())
        };
        match (fault, on_dirty) {
            (Fault::Declined(result), _) => result.0,
            (Fault::Continue(carrier), _) => schedule(c"unpack", run_ending::<S>, &[carrier.0]),
            (Fault::Heavy, Some((name, nif))) => schedule(name, nif, args),
            (Fault::Heavy | Fault::BadArgument, _) => sys::enif_make_badarg(env),
        }
    }
}

#[cold]
fn explain(env: Env, panic: Box<dyn std::any::Any + Send>) -> ErlNifTerm {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    let message = owned.or(panic.downcast_ref::<&str>().copied()).unwrap_or("unknown");
    (atoms::roost_panic(), message).encode(env).as_c_arg()
}

type Ending<S> = Box<dyn for<'a> FnOnce(&mut Call<'a, S>) -> Term<'a> + Send>;

unsafe extern "C" fn run_ending<S: ThreadState>(
    env: *mut ErlNifEnv,
    argc: c_int,
    argv: Argv,
) -> ErlNifTerm {
    // SAFETY: the VM calls this as a NIF.
    unsafe {
        run(env, argc, argv, None, |call| {
            Ok(SlimTerm::of(Carrier::take::<Ending<S>>(call.arg(0)).ok_or(Fault::BadArgument)?(
                call,
            )))
        })
    }
}

impl<'a, S: ThreadState> Call<'a, S> {
    #[inline(always)]
    pub fn arg(&self, position: usize) -> Term<'a> {
        // SAFETY: the arguments belong to this environment.
        unsafe { Term::new(self.env, self.args[position]) }
    }

    #[inline(always)]
    pub fn reply(&self, value: impl Encoder) -> Reply<'a> {
        Ok(SlimTerm::of(value.encode(self.env)))
    }

    /// Moves the call to a dirty scheduler, unless it is on one or the work `is_brief`.
    #[inline]
    pub fn stay_if(&self, is_brief: bool) -> Result<(), Fault<'a>> {
        if is_brief || self.is_dirty { Ok(()) } else { Err(Fault::Heavy) }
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
        ending: impl for<'b> FnOnce(&mut Call<'b, S>) -> Term<'b> + Send + 'static,
    ) -> Reply<'a> {
        if nodes <= BRIEF_NODES || self.is_dirty {
            return Ok(SlimTerm::of(ending(self)));
        }
        let carrier = Carrier::wrap(Box::new(ending) as Ending<S>).encode(self.env);
        Err(Fault::Continue(SlimTerm::of(carrier)))
    }

    /// Sends what `build` makes in an environment of its own, which saves copying it.
    pub fn send(
        &mut self,
        to: LocalPid,
        build: impl for<'b> FnOnce(&mut Self, Env<'b>) -> Option<Term<'b>>,
    ) -> bool {
        OwnedEnv::new().run(|env| {
            let Some(message) = build(self, env) else { return false };
            let (from, to) = (self.env.as_c_arg(), to.as_c_arg());
            // SAFETY: the message belongs to `env`, which is only freed afterwards.
            unsafe { sys::enif_send(from, to, env.as_c_arg(), message.as_c_arg()) != 0 }
        })
    }
}
