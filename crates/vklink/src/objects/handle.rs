//! Handles. Each one that the program sees points to an [`Object`], which holds the driver's handle
//! on every device. Translating is one load, with no table and no lock.

use ash::vk::Handle;

use crate::MAX_DEVICES;

/// The driver's handle on each device of a logical device.
pub(crate) type Below = [u64; MAX_DEVICES];

#[repr(C)]
struct Object<T> {
    /// The system loader keeps its dispatch table here, after checking for this number.
    loader: usize,
    below: Below,
    data: T,
}

const LOADER_MAGIC: usize = 0x01CD_C0DE;

/// A handle type that points to an [`Object`].
pub(crate) trait Wrapped: Handle + Copy {
    /// What is kept beside the driver's handles.
    type Data;

    fn wrap(below: Below, data: Self::Data) -> Self {
        Self::from_raw(Box::into_raw(Box::new(Object { loader: LOADER_MAGIC, below, data })) as u64)
    }

    /// The driver's handle on one device. Null stays null.
    ///
    /// # Safety
    /// The handle must be null, or from [`wrap`](Self::wrap) and not yet released.
    #[inline]
    unsafe fn on(self, device: usize) -> Self {
        if self.is_null() { self } else { Self::from_raw((*object(self)).below[device]) }
    }

    /// # Safety
    /// The handle must be alive, and no other thread may be using it.
    unsafe fn set_on(self, device: usize, below: Self) {
        (*object(self)).below[device] = below.as_raw();
    }

    /// # Safety
    /// The handle must stay alive for `'a`, with no [`data_mut`](Self::data_mut) in that time.
    #[inline]
    unsafe fn data<'a>(self) -> &'a Self::Data {
        &(*object(self)).data
    }

    /// Mutable access, for an object that Vulkan requires the caller to synchronise externally.
    ///
    /// # Safety
    /// The handle must stay alive for `'a`, with no other reference to its data.
    #[inline]
    unsafe fn data_mut<'a>(self) -> &'a mut Self::Data {
        &mut (*object(self)).data
    }

    /// Frees the object, and gives its data.
    ///
    /// # Safety
    /// The handle must be null or alive, and is never used again.
    unsafe fn release(self) -> Option<Self::Data> {
        (!self.is_null()).then(|| Box::from_raw(object(self)).data)
    }
}

#[inline]
fn object<H: Wrapped>(handle: H) -> *mut Object<H::Data> {
    handle.as_raw() as usize as *mut _
}
