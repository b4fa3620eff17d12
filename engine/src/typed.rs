//! Values as types of your own, behind the features `json` and `rkyv`.
//!
//! Encode a value with this module's functions, and write the bytes like any others. Read it with
//! [`Cache::get_as`](crate::Cache::get_as), or [`decode`] what another call has given.

use std::any::type_name;

use crate::{Error, Key, Result, Value};

#[cfg(feature = "json")]
pub use self::json::{Json, to_json};
#[cfg(feature = "rkyv")]
pub use self::rkyv::{Archived, to_rkyv};

/// A type that a value can be read as.
pub trait Decode: Sized {
    /// # Errors
    /// Why the bytes are not of this type. They may be any at all.
    fn decode(value: Value) -> Result<Self, String>;
}

/// Reads the value of `key` as a `T`.
///
/// # Errors
/// [`Error::WrongType`], which names the key.
#[inline]
pub fn decode<T: Decode>(key: impl AsRef<[u8]>, value: Value) -> Result<T> {
    T::decode(value).map_err(|cause| Error::WrongType {
        key: Key::new(key),
        type_name: type_name::<T>(),
        cause,
    })
}

#[cfg(any(feature = "json", feature = "rkyv"))]
fn unencodable<T: ?Sized>(cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("cannot encode this {}: {cause}", type_name::<T>()))
}

#[cfg(feature = "json")]
mod json {
    use serde::Serialize;
    use serde::de::DeserializeOwned;

    use crate::{Result, Value};

    /// A value that has been parsed as JSON. [`Merge::json`](crate::Merge::json) can edit such a value.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let cache = holdback::Cache::builder(folder.path().join("journal")).journal_size(8 << 20).open(holdback_stores::MemoryStore::new())?;
    /// use holdback::typed::{Json, to_json};
    ///
    /// cache.put("sizes", to_json(&[38, 40])?)?;
    /// assert_eq!(cache.get_as("sizes")?, Some(Json(vec![38, 40])));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Json<T>(pub T);

    impl<T: DeserializeOwned> super::Decode for Json<T> {
        fn decode(value: Value) -> Result<Self, String> {
            (serde_json::from_slice(&value).map(Self)).map_err(|cause| cause.to_string())
        }
    }

    /// The bytes to write for a [`Json`].
    ///
    /// # Errors
    /// [`Error::Invalid`](crate::Error::Invalid), as for a map whose keys are not text.
    pub fn to_json<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
        serde_json::to_vec(value).map_err(super::unencodable::<T>)
    }
}

#[cfg(feature = "rkyv")]
mod rkyv {
    use std::fmt;
    use std::ops::Deref;
    use std::sync::Arc;

    use rkyv::api::high::{HighSerializer, HighValidator};
    use rkyv::bytecheck::CheckBytes;
    use rkyv::rancor::{BoxedError, Failure};
    use rkyv::ser::allocator::ArenaHandle;
    use rkyv::util::AlignedVec;
    use rkyv::{Archive, Serialize};
    use yoke::Yoke;

    use crate::{Result, Value, Version};

    /// Of a copy, for bytes that do not lie as their type needs.
    const ALIGNMENT: usize = 4096;

    /// The archive of a `T`, which has been validated and is read in place. A hit neither copies nor
    /// allocates, unless the type needs more alignment than the allocator gives, usually 16 bytes, or has
    /// shared pointers to validate.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let cache = holdback::Cache::builder(folder.path().join("journal")).journal_size(8 << 20).open(holdback_stores::MemoryStore::new())?;
    /// use holdback::typed::{Archived, to_rkyv};
    ///
    /// #[derive(rkyv::Archive, rkyv::Serialize)]
    /// struct Cart {
    ///     items: Vec<String>,
    /// }
    ///
    /// cache.put("cart:7", to_rkyv(&Cart { items: vec!["apple".into()] })?)?;
    /// let cart = cache.get_as::<Archived<Cart>>("cart:7")?.unwrap();
    /// assert_eq!(cart.items[0], "apple");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Archived<T: Archive<Archived: 'static>> {
        root: Yoke<&'static T::Archived, Arc<[u8]>>,
        version: Version,
    }

    impl<T: Archive<Archived: 'static>> Archived<T> {
        /// As [`Value::version`].
        pub fn version(&self) -> Version {
            self.version
        }
    }

    impl<T: Archive<Archived: 'static>> super::Decode for Archived<T>
    where
        T::Archived: for<'a> CheckBytes<HighValidator<'a, Failure>>
            + for<'a> CheckBytes<HighValidator<'a, BoxedError>>,
    {
        #[inline]
        fn decode(value: Value) -> Result<Self, String> {
            let (version, bytes) = (value.version, Arc::clone(&value.bytes));
            let in_place = Yoke::try_attach_to_cart(bytes, |it| rkyv::access::<_, Failure>(it));
            let root = in_place.or_else(|_| {
                let (copy, start) = aligned(&value);
                let range = start..start + value.len();
                Yoke::try_attach_to_cart(copy, |it| rkyv::access::<_, BoxedError>(&it[range]))
            });
            let root = root.map_err(|cause| cause.to_string().replace('\n', "; "))?;
            Ok(Self { root, version })
        }
    }

    /// Gives a copy of `bytes`, and where it starts in its allocation.
    #[cold]
    fn aligned(bytes: &[u8]) -> (Arc<[u8]>, usize) {
        let mut copy: Arc<[u8]> = std::iter::repeat_n(0, bytes.len() + ALIGNMENT).collect();
        let start = copy.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        Arc::get_mut(&mut copy).expect("it is new")[start..][..bytes.len()].copy_from_slice(bytes);
        (copy, start)
    }

    impl<T: Archive<Archived: 'static>> Deref for Archived<T> {
        type Target = T::Archived;

        #[inline]
        fn deref(&self) -> &T::Archived {
            self.root.get()
        }
    }

    impl<T: Archive<Archived: fmt::Debug + 'static>> fmt::Debug for Archived<T> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            (**self).fmt(f)
        }
    }

    /// The bytes to write for an [`Archived`].
    ///
    /// # Errors
    /// [`Error::Invalid`](crate::Error::Invalid), if the type's own serializer fails.
    pub fn to_rkyv<T>(value: &T) -> Result<AlignedVec>
    where
        T: for<'a> Serialize<HighSerializer<AlignedVec, ArenaHandle<'a>, BoxedError>>,
    {
        rkyv::to_bytes(value).map_err(super::unencodable::<T>)
    }
}
