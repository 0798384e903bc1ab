//! Resource objects. rustler's own wrapper hashes a type id on every call and can't keep bytes
//! behind the value, and both matter on the read path.

use std::ffi::{CStr, c_void};
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use rustler::sys::{self, ErlNifEnv, ErlNifResourceFlags, ErlNifResourceType};
use rustler::{Encoder, Env, Term};

/// Holds a resource type once [`open_type`] has opened it.
pub struct TypeSlot(AtomicPtr<ErlNifResourceType>);

impl TypeSlot {
    pub const fn empty() -> TypeSlot {
        TypeSlot(AtomicPtr::new(ptr::null_mut()))
    }
}

/// The type of a cache's handle. It is here because packing must recognise a handle in a value.
pub static CACHE_TYPE: TypeSlot = TypeSlot::empty();

pub(super) fn is_cache_handle(term: Term) -> bool {
    let (env, kind, mut object) = (term.get_env(), CACHE_TYPE.0.load(Relaxed), ptr::null());
    // SAFETY: the type was opened at load, and the object is not read.
    unsafe { sys::enif_get_resource(env.as_c_arg(), term.as_c_arg(), kind, &mut object) != 0 }
}

/// A Rust type that a resource can hold.
///
/// # Safety
/// No other kind may use the same slot, and the type must be opened when the library is loaded.
pub unsafe trait Kind: Send + Sync + Sized + 'static {
    /// Runs on a normal scheduler once the last reference is gone.
    const DESTROY: fn(Self);
    fn slot() -> &'static TypeSlot;
}

/// Creates the resource type, or takes it over from the module's former code.
///
/// # Safety
/// `env` must be that of `load` or `upgrade`.
pub unsafe fn open_type<T: Kind>(env: Env, name: &CStr, flags: ErlNifResourceFlags) -> bool {
    unsafe extern "C" fn destructor<T: Kind>(_: *mut ErlNifEnv, object: *mut c_void) {
        // SAFETY: `Resource::new` wrote a `T` there, and the VM calls this once.
        let value = unsafe { object.cast::<T>().read() };
        let _ = catch_unwind(AssertUnwindSafe(|| T::DESTROY(value)));
    }
    let init = sys::ErlNifResourceTypeInit {
        dtor: destructor::<T> as *const _,
        stop: ptr::null(),
        down: ptr::null(),
        members: 1,
        dyncall: ptr::null(),
    };
    let (env, name) = (env.as_c_arg(), name.as_ptr());
    // SAFETY: this is called from `load` or `upgrade`, and the name and `init` outlive the call.
    let opened = unsafe { sys::enif_init_resource_type(env, name, &init, flags, ptr::null_mut()) };
    if !opened.is_null() {
        T::slot().0.store(opened.cast_mut(), Relaxed);
    }
    !opened.is_null()
}

/// A counted reference to a resource object.
pub struct Resource<T>(NonNull<T>);

// SAFETY: the VM counts references atomically, and a `Kind` is `Send` and `Sync`.
unsafe impl<T: Kind> Send for Resource<T> {}
// SAFETY: as above.
unsafe impl<T: Kind> Sync for Resource<T> {}

impl<T: Kind> Resource<T> {
    pub fn new(value: T) -> Resource<T> {
        Resource::with_trailer(value, &[])
    }

    /// Stores the parts of `trailer` one after another behind the value.
    #[inline]
    pub(super) fn with_trailer(value: T, trailer: &[&[u8]]) -> Resource<T> {
        Resource::of_type(T::slot(), value, trailer)
    }

    #[inline]
    fn of_type(kind: &TypeSlot, value: T, trailer: &[&[u8]]) -> Resource<T> {
        const { assert!(align_of::<T>() <= 8, "the VM aligns resources to 8 bytes") };
        let size = size_of::<T>() + trailer.iter().map(|part| part.len()).sum::<usize>();
        // SAFETY: the type was opened at load, and all writes are within the `size` fresh bytes.
        unsafe {
            let object = sys::enif_alloc_resource(kind.0.load(Relaxed), size).cast::<T>();
            let mut resource = Resource(NonNull::new(object).expect("memory for a resource"));
            resource.overwrite(value, trailer);
            resource
        }
    }

    /// Replaces the value, which is not dropped, and the trailer.
    ///
    /// # Safety
    /// This must be the only reference, and the new trailer must fit the allocation.
    #[inline]
    pub(super) unsafe fn overwrite(&mut self, value: T, trailer: &[&[u8]]) {
        // SAFETY: as the caller promises.
        unsafe {
            self.0.write(value);
            let mut at = self.0.add(1).cast::<u8>();
            for part in trailer {
                at.copy_from_nonoverlapping(NonNull::from(*part).cast(), part.len());
                at = at.add(part.len());
            }
        }
    }

    /// # Safety
    /// The trailer must be at least `len` bytes long.
    #[inline]
    pub(super) unsafe fn trailer(&self, len: usize) -> &[u8] {
        // SAFETY: `with_trailer` wrote these bytes, and they never change.
        unsafe { std::slice::from_raw_parts(self.0.add(1).cast().as_ptr(), len) }
    }

    /// The value that `term` refers to, without touching the shared reference count.
    #[inline]
    pub fn borrow<'a>(term: Term<'a>) -> Option<&'a T> {
        let (env, kind, mut object) = (term.get_env(), T::slot().0.load(Relaxed), ptr::null());
        // SAFETY: the VM checks the type, and the term keeps the object alive for `'a`.
        unsafe {
            let found = sys::enif_get_resource(env.as_c_arg(), term.as_c_arg(), kind, &mut object);
            (found != 0).then(|| &*object.cast())
        }
    }
}

impl<T> Resource<T> {
    #[inline]
    pub(super) fn as_ptr(&self) -> *const c_void {
        self.0.as_ptr().cast()
    }
}

impl<T> Deref for Resource<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this reference keeps the object alive.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Clone for Resource<T> {
    fn clone(&self) -> Resource<T> {
        // SAFETY: this reference keeps the object alive.
        unsafe { sys::enif_keep_resource(self.as_ptr()) };
        Resource(self.0)
    }
}

impl<T> Drop for Resource<T> {
    fn drop(&mut self) {
        // SAFETY: gives up the reference that `with_trailer` or `clone` took.
        unsafe { sys::enif_release_resource(self.as_ptr()) };
    }
}

impl<T> Encoder for Resource<T> {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        // SAFETY: the object is alive, and the term is made in `env`.
        unsafe { Term::new(env, sys::enif_make_resource(env.as_c_arg(), self.as_ptr())) }
    }
}

/// A resource that keeps its type usable, even once the module is purged.
pub struct Original<T: Kind> {
    kind: TypeSlot,
    _resource: Resource<T>,
}

impl<T: Kind> Original<T> {
    pub fn new(value: T) -> Original<T> {
        let kind = TypeSlot(T::slot().0.load(Relaxed).into());
        Original { _resource: Resource::of_type(&kind, value, &[]), kind }
    }

    pub fn with_same_type(&self, value: T) -> Resource<T> {
        Resource::of_type(&self.kind, value, &[])
    }
}
