//! The table of resource types. It is outside `vm`, which does not know what a cache's handle is.

use rustler::Env;
use rustler::sys::ErlNifResourceFlags;

use crate::instance::Handle;
use crate::reaper::Marker;
use crate::vm::{BlockHeader, CACHE_TYPE, Carrier, Kind, TypeSlot, open_type};

static BLOCK_TYPE: TypeSlot = TypeSlot::empty();
static MARKER_TYPE: TypeSlot = TypeSlot::empty();
static CARRIER_TYPE: TypeSlot = TypeSlot::empty();

macro_rules! kinds {
    ($($name:literal in $slot:ident: $kind:ty => $destroy:expr,)*) => {
        $(
        // SAFETY: each row has a slot of its own, and `open_types` opens them all.
        unsafe impl Kind for $kind {
            const DESTROY: fn(Self) = $destroy;
            fn slot() -> &'static TypeSlot {
                &$slot
            }
        })*

        /// # Safety
        /// `env` must be that of `load` or `upgrade`.
        pub unsafe fn open_types(env: Env, flags: ErlNifResourceFlags) -> bool {
            // SAFETY: as the caller promises.
            unsafe { $(open_type::<$kind>(env, $name, flags))&&* }
        }
    };
}

kinds! {
    c"cache" in CACHE_TYPE: Handle => Handle::release,
    c"block" in BLOCK_TYPE: BlockHeader => BlockHeader::release,
    c"marker" in MARKER_TYPE: Marker => drop,
    c"carrier" in CARRIER_TYPE: Carrier => Carrier::release,
}
