use std::collections::BTreeMap;

use unanim_proto::v1;

use crate::Value;

pub(crate) fn statement(sql: &str, parameters: impl Parameters) -> v1::Statement {
    let parameter_names = parameters.names();
    let parameters = parameters.into_values().into_iter().map(Into::into).collect();
    v1::Statement { sql: sql.to_owned(), parameters, parameter_names }
}

/// The values of a statement's parameters: a tuple of up to twelve, an array, a `Vec`, or for `:name` a map.
pub trait Parameters {
    /// The values, in order.
    fn into_values(self) -> Vec<Value>;

    /// The name of each value. Without names, each `:name` takes the next value where it first appears.
    fn names(&self) -> Vec<String> {
        Vec::new()
    }
}

impl<K: AsRef<str>, T: Into<Value>> Parameters for BTreeMap<K, T> {
    fn into_values(self) -> Vec<Value> {
        BTreeMap::into_values(self).map(Into::into).collect()
    }

    fn names(&self) -> Vec<String> {
        self.keys().map(|name| name.as_ref().to_owned()).collect()
    }
}

impl Parameters for () {
    fn into_values(self) -> Vec<Value> {
        Vec::new()
    }
}

impl<T: Into<Value>> Parameters for Vec<T> {
    fn into_values(self) -> Vec<Value> {
        self.into_iter().map(Into::into).collect()
    }
}

impl<T: Into<Value>, const N: usize> Parameters for [T; N] {
    fn into_values(self) -> Vec<Value> {
        Vec::from(self).into_values()
    }
}

/// Implements the trait for a tuple of these elements, and for each shorter one.
macro_rules! tuples {
    () => {};
    ($first:ident: $first_type:ident $(, $name:ident: $type:ident)*) => {
        impl<$first_type: Into<Value> $(, $type: Into<Value>)*> Parameters for ($first_type, $($type,)*) {
            fn into_values(self) -> Vec<Value> {
                let ($first, $($name,)*) = self;
                vec![$first.into() $(, $name.into())*]
            }
        }
        tuples!($($name: $type),*);
    };
}

tuples!(a: A, b: B, c: C, d: D, e: E, f: F, g: G, h: H, i: I, j: J, k: K, l: L);
