//! The macro in which the table of options is written.

/// Defines a constant for each option, a list of them all, and the struct of their typed values.
///
/// `Definition`, `OptionKey` and `typed_value` must be in scope where it is used.
macro_rules! section {
    ($list:ident, $(#[$attribute:meta])* $config:ident: $(
        $key:ident $name:literal $kind:expr $(=> $default:literal)?,
        $($field:ident: $type:ty,)?
        $help:literal;
    )*) => {
        section! { $list: $($key $name $kind $(=> $default)?, $help;)* }

        $(#[$attribute])*
        pub(crate) struct $config {
            $($(#[doc = $help] pub(crate) $field: $type,)?)*
        }

        impl $config {
            pub(super) fn parse<'a>(text: &impl Fn(OptionKey) -> Option<&'a str>) -> Self {
                Self { $($($field: typed_value($key, text($key)),)?)* }
            }

            /// Whether the option's field has a type that can hold this value.
            #[cfg(test)]
            pub(super) fn can_hold(key: OptionKey, text: &str) -> bool {
                use super::value::OptionValue;
                $($(if key.name == $key.name {
                    return <$type>::parse(text, key.kind).is_some();
                })?)*
                true
            }
        }
    };
    ($list:ident: $(
        $key:ident $name:literal $kind:expr $(=> $default:literal)?,
        $help:literal;
    )*) => {
        $(pub(crate) const $key: OptionKey = &Definition {
            name: $name,
            kind: $kind,
            default: section!(@default $($default)?),
            help: $help,
        };)*
        pub(crate) const $list: &[OptionKey] = &[$($key),*];
    };
    (@default) => { None };
    (@default $default:literal) => { Some($default) };
}

pub(super) use section;
