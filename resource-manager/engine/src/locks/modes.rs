//! What can be locked, and which locks go together.

use crate::{Keys, OwnerId, TableId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Object {
    /// Every writer holds it in `RowExclusive`, so `Share` stops all writes.
    Instance,
    /// Every change of the schema holds it in `RowExclusive`, so `Share` stops those alone.
    Schema,
    Table(TableId),
    /// A transaction in doubt, which a reader of versions waits for by asking for `Share`.
    Outcome(OwnerId),
}

/// The modes of a lock on a whole object, under Oracle's names. The two `Row` modes announce locks further down.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    RowShare,
    RowExclusive,
    Share,
    ShareRowExclusive,
    Exclusive,
}

impl Mode {
    pub(crate) const ALL: [Self; 5] =
        [Self::RowShare, Self::RowExclusive, Self::Share, Self::ShareRowExclusive, Self::Exclusive];

    pub(crate) fn conflicts_with(self, other: Self) -> bool {
        #[rustfmt::skip]
        const CONFLICTS: [[bool; 5]; 5] = [
            //          RS     RX     S      SRX    X
            /* RS  */ [false, false, false, false, true],
            /* RX  */ [false, false, true,  true,  true],
            /* S   */ [false, true,  false, true,  true],
            /* SRX */ [false, true,  true,  true,  true],
            /* X   */ [true,  true,  true,  true,  true],
        ];
        CONFLICTS[self as usize][other as usize]
    }

    /// Whether it keeps out all that `other` would.
    pub(crate) fn covers(self, other: Self) -> bool {
        Self::ALL.into_iter().all(|third| self.conflicts_with(third) || !other.conflicts_with(third))
    }
}

/// The modes of a lock on a row or a range of keys, weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyMode {
    Shared,
    /// Reads in order to write. It admits readers but not its like, so two such scans queue rather than deadlock.
    Update,
    Exclusive,
}

impl KeyMode {
    pub(crate) const ALL: [Self; 3] = [Self::Shared, Self::Update, Self::Exclusive];

    pub(crate) fn conflicts_with(self, other: Self) -> bool {
        !matches!((self, other), (Self::Shared, Self::Shared | Self::Update) | (Self::Update, Self::Shared))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lock {
    Whole(Object, Mode),
    /// It covers keys that no row has too, which is what keeps phantoms out.
    Keys(TableId, Keys, KeyMode),
}

impl Lock {
    pub fn object(&self) -> Object {
        match self {
            Self::Whole(object, _) => *object,
            Self::Keys(table, ..) => Object::Table(*table),
        }
    }

    /// For two locks on one object.
    pub(crate) fn conflicts_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Whole(_, a), Self::Whole(_, b)) => a.conflicts_with(*b),
            (Self::Keys(_, these, a), Self::Keys(_, those, b)) => a.conflicts_with(*b) && these.overlaps(those),
            _ => false,
        }
    }
}
