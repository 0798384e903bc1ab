//! The table of NIFs, and loading. It is written out here, not by `rustler::init!`, so that each
//! NIF can move itself to a dirty scheduler and the module can be reloaded.

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustler::sys::{self, ErlNifEntry, ErlNifEnv, ErlNifFunc, ErlNifResourceFlags, ErlNifTerm};
use rustler::{Binary, Env, Term};

use crate::boot;
use crate::calls::{
    bulk, fill, learn, lifecycle, load, publish, queue, read, snapshot, update, upkeep, watch,
    write,
};
use crate::resource_types::open_types;
use crate::vm::{Constant, note_tiny_integers, run};

type Data = *mut *mut c_void;

const NORMAL: u32 = sys::ERL_NIF_NORMAL_JOB;
const DIRTY_CPU: u32 = sys::ERL_NIF_DIRTY_JOB_CPU_BOUND;
const DIRTY_IO: u32 = sys::ERL_NIF_DIRTY_JOB_IO_BOUND;

macro_rules! nifs {
    ($($scheduler:ident { $($module:ident::$name:ident / $arity:literal),* $(,)? })*) => {
        &[$($({
            // SAFETY: an identifier holds no NUL.
            const NAME: &CStr = unsafe {
                CStr::from_bytes_with_nul_unchecked(concat!(stringify!($name), "\0").as_bytes())
            };
            unsafe extern "C" fn dirty(
                env: *mut ErlNifEnv,
                argc: c_int,
                argv: *const ErlNifTerm,
            ) -> ErlNifTerm {
                // SAFETY: the VM calls this as a NIF.
                unsafe { run(env, argc, argv, None, $module::$name) }
            }
            unsafe extern "C" fn normal(
                env: *mut ErlNifEnv,
                argc: c_int,
                argv: *const ErlNifTerm,
            ) -> ErlNifTerm {
                // SAFETY: the VM calls this as a NIF.
                unsafe { run(env, argc, argv, Some((NAME, dirty)), $module::$name) }
            }
            let function = if $scheduler == NORMAL { normal } else { dirty };
            ErlNifFunc { name: NAME.as_ptr(), arity: $arity, function, flags: $scheduler }
        }),*),*]
    };
}

const NIFS: &[ErlNifFunc] = nifs! {
    NORMAL {
        lifecycle::new/1, lifecycle::stop/1, lifecycle::whereis/1, lifecycle::names/0,
        lifecycle::info/1, lifecycle::open/2, lifecycle::publish/1, lifecycle::reserved/1,
        read::get/3, read::lookup/2, read::peek/2, read::ttl/2,
        write::put/3, write::put_with/4, write::put_new/4, write::push/4,
        write::expire/3, write::delete/3, write::take/2, write::pop/1,
        write::intend/5, write::put_intended/5, write::withdraw/3,
        load::fetch/2, load::acquire/6, load::acquire_reload/6, load::join/2,
        load::commit/6, load::release/4, load::abandon_reload/4,
        update::peek_version/3, update::swap/7, update::set_turn/3,
        bulk::clear/2, bulk::purge/1, bulk::delete_tag/3, bulk::list/3, bulk::list_one/2,
        watch::size/1, watch::count/3, watch::stats/1, watch::forecast/1, watch::count_loads/4,
        publish::changed_caches/0,
        fill::open_fill/1, fill::close_fill/2, fill::put_filled/5, fill::remove_unfilled/3,
        fill::import/7, lifecycle::trap_writes/2,
        lifecycle::seal/1, load::old_tags/2, upkeep::skip_clock/2,
        queue::enqueue/3, queue::look_ahead/1, queue::dequeue/1, queue::find_in_queue/3,
        queue::queued/0,
        learn::set_builder/2, learn::map_keys/1,
        upkeep::advance_clock/2, upkeep::leases/1, upkeep::panic/1, upkeep::noop/3,
    }
    DIRTY_CPU {
        learn::refit/1, learn::compact/1, learn::misfit_caches/0, learn::add_template/3,
        learn::unbuilt_templates/0, learn::build_value/1, fill::tagged/2,
        bulk::resize/3, bulk::loading/1, bulk::expire_within/2, bulk::hiding/2, watch::top/2,
        upkeep::sweep/0, upkeep::deliver_notices/4,
        publish::zero_copy_caches/1, publish::review_reads/3, publish::take_batch/1,
        publish::open_batch/1, publish::withdraw_batch/1, publish::withdraw_batches/0,
    }
    DIRTY_IO {
        snapshot::create_snapshot/2, snapshot::write_frame/2, snapshot::finish_snapshot/1,
        snapshot::open_snapshot/1, snapshot::read_frame/1, snapshot::close_snapshot/1,
        snapshot::lock_file/1, snapshot::write_note/2,
    }
};

static IS_LOADED: AtomicBool = AtomicBool::new(false);

/// Made by `build.rs`. The build script and `roost_library.erl` search the library's file for it.
const SOURCE_MARK: &str = env!("ROOST_SOURCE_MARK");

/// `roost_library.erl` explains this result of loading.
const OTHER_SOURCE: c_int = 2;

/// # Safety
/// The first two arguments must be those that the VM passed to `load` or `upgrade`.
unsafe fn open(raw_env: *mut ErlNifEnv, info: ErlNifTerm, flags: ErlNifResourceFlags) -> c_int {
    // SAFETY: as the caller promises.
    let info = unsafe { Term::new(Env::new(&raw_env, raw_env), info) };
    // Hidden from the optimiser, which would otherwise split it among instructions.
    let own_mark = std::hint::black_box(SOURCE_MARK).as_bytes();
    match info.decode::<(Binary, Term)>().map(|(mark, boot)| (mark, Constant::of(boot))) {
        Ok((mark, Some(boot))) if *mark == *own_mark => {
            boot::enter(boot);
            note_tiny_integers(info.get_env());
            // SAFETY: as the caller promises.
            let is_open = unsafe { open_types(info.get_env(), flags) };
            IS_LOADED.fetch_or(is_open, SeqCst);
            c_int::from(!is_open)
        }
        _ => OTHER_SOURCE,
    }
}

unsafe extern "C" fn load(env: *mut ErlNifEnv, _: Data, info: ErlNifTerm) -> c_int {
    // SAFETY: these are the VM's arguments.
    unsafe { open(env, info, ErlNifResourceFlags::ERL_NIF_RT_CREATE) }
}

/// New Erlang code may take over this very library. Another build of it can't take over the caches.
unsafe extern "C" fn upgrade(env: *mut ErlNifEnv, _: Data, _: Data, info: ErlNifTerm) -> c_int {
    let flags = ErlNifResourceFlags::ERL_NIF_RT_TAKEOVER;
    // SAFETY: these are the VM's arguments.
    if IS_LOADED.load(SeqCst) { unsafe { open(env, info, flags) } } else { 1 }
}

struct LibraryEntry(ErlNifEntry);

// SAFETY: it points only to constants.
unsafe impl Sync for LibraryEntry {}

static ENTRY: LibraryEntry = LibraryEntry(ErlNifEntry {
    upgrade: Some(upgrade),
    ..ErlNifEntry::new(c"roost_nif", NIFS, load)
});

#[unsafe(no_mangle)]
extern "C" fn nif_init() -> *const ErlNifEntry {
    if !IS_LOADED.load(SeqCst) {
        // SAFETY: no NIF of this library runs before it is loaded.
        unsafe { sys::internal_write_symbols() };
    }
    &ENTRY.0
}
