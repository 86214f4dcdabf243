//! What the wrappers around lock_api's locks have in common.
//!
//! They are wrappers rather than aliases so that they can have a `named` constructor and know the
//! line that created them.

/// Writes constructors, `Deref` and the value traits for `$lock`, whose field `0` is an `$inner`.
/// The lock must have a `with_id` constructor.
macro_rules! lock_wrapper {
    ($lock:ident<T $(, $param:ident: $bound:ident)*>, $inner:ty, serialize under $acquire:ident) => {
        impl<T $(, $param: $bound)*> $lock<T $(, $param)*> {
            /// Creates an unlocked lock. Profiles know it by the line that called this.
            #[inline]
            #[track_caller]
            pub const fn new(value: T) -> Self {
                Self::with_id($crate::hooks::LockId::here_for::<T>(), value)
            }

            #[inline]
            #[track_caller]
            pub(crate) const fn derived(value: T) -> Self {
                Self::with_id($crate::hooks::LockId::derived_here(), value)
            }

            /// Creates an unlocked lock with a name. Profiles add up all locks of one name.
            #[inline]
            pub const fn named(name: &'static str, value: T) -> Self {
                Self::with_id($crate::hooks::LockId::named(name), value)
            }

            /// Consumes the lock and returns its data.
            #[inline]
            pub fn into_inner(self) -> T {
                self.0.into_inner()
            }
        }

        impl<T: ?Sized $(, $param: $bound)*> $lock<T $(, $param)*> {
            /// Returns the data without locking: the borrow shows that nobody else has the lock.
            #[inline]
            pub const fn get_mut(&mut self) -> &mut T {
                self.0.get_mut()
            }

            /// Whether the lock is held in any way. The answer may be out of date at once.
            #[inline]
            pub fn is_locked(&self) -> bool {
                self.0.is_locked()
            }

            /// Returns a pointer to the data, without locking.
            #[inline]
            pub const fn data_ptr(&self) -> *mut T {
                self.0.data_ptr()
            }
        }

        impl<T: ?Sized $(, $param: $bound)*> std::ops::Deref for $lock<T $(, $param)*> {
            type Target = $inner;

            #[inline]
            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        /// Never blocks: the data of a lock that is held shows as `<locked>`.
        impl<T: ?Sized + std::fmt::Debug $(, $param: $bound)*> std::fmt::Debug for $lock<T $(, $param)*> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }

        $crate::wrapper::from_value!($lock<T $(, $param: $bound)*>);

        #[cfg(feature = "serde")]
        impl<T: ?Sized + serde::Serialize $(, $param: $bound)*> serde::Serialize for $lock<T $(, $param)*> {
            #[track_caller]
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                self.$acquire().serialize(serializer)
            }
        }

        #[cfg(feature = "serde")]
        impl<'de, T: serde::Deserialize<'de> $(, $param: $bound)*> serde::Deserialize<'de> for $lock<T $(, $param)*> {
            #[track_caller]
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Ok(Self::derived(T::deserialize(deserializer)?))
            }
        }
    };
}

/// Writes `Default` and `From<T>` for a lock that has `new` and `derived`, keeping the caller's line.
macro_rules! from_value {
    ($lock:ident<T $(, $param:ident: $bound:ident)*>) => {
        impl<T: Default $(, $param: $bound)*> Default for $lock<T $(, $param)*> {
            #[inline]
            #[track_caller]
            fn default() -> Self {
                Self::derived(T::default())
            }
        }

        impl<T $(, $param: $bound)*> From<T> for $lock<T $(, $param)*> {
            #[inline]
            #[track_caller]
            fn from(value: T) -> Self {
                Self::new(value)
            }
        }
    };
}

/// Writes methods that call the inner lock's method of the same name. With `arc` they take an
/// `Arc` of the lock; `via` names a function that the call goes through.
macro_rules! delegate {
    (via $via:expr; $($(#[$doc:meta])* fn $name:ident($($arg:ident: $type:ty)?) -> $result:ty;)*) => {$(
        $(#[$doc])*
        #[inline]
        #[track_caller]
        pub fn $name(&self $(, $arg: $type)?) -> $result {
            $via(|| self.0.$name($($arg)?))
        }
    )*};
    (arc $inner:ty, via $via:expr; $(fn $name:ident($($arg:ident: $type:ty)?) -> $result:ty;)*) => {$(
        /// Like the method without `arc` in its name, with a guard that owns a reference to the lock.
        #[allow(unsafe_code)]
        #[track_caller]
        pub fn $name(self: &std::sync::Arc<Self> $(, $arg: $type)?) -> $result {
            $via(|| $crate::raw::inner_arc!(self, $inner).$name($($arg)?))
        }
    )*};
    (arc $inner:ty; $(fn $name:ident($($arg:ident: $type:ty)?) -> $result:ty;)*) => {$(
        /// Like the method without `arc` in its name, with a guard that owns a reference to the lock.
        #[allow(unsafe_code)]
        #[inline]
        #[track_caller]
        pub fn $name(self: &std::sync::Arc<Self> $(, $arg: $type)?) -> $result {
            $crate::raw::inner_arc!(self, $inner).$name($($arg)?)
        }
    )*};
    ($($(#[$doc:meta])* fn $name:ident($($arg:ident: $type:ty)?) -> $result:ty;)*) => {$(
        $(#[$doc])*
        #[inline]
        #[track_caller]
        pub fn $name(&self $(, $arg: $type)?) -> $result {
            self.0.$name($($arg)?)
        }
    )*};
}

pub(crate) use {delegate, from_value, lock_wrapper};
