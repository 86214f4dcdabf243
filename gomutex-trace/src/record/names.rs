//! The text for the recorder's locks and lines.

use super::site::{Blamed, CallSite, LockName};
use crate::profile::code::short_path;
use crate::{Party, Site};

pub(crate) fn lock(name: LockName) -> String {
    match name {
        LockName::Given(name) => name.to_owned(),
        LockName::CreatedAt(site) => format!("{}:{}", short_path(site.file()), site.line()),
    }
}

pub(crate) fn site(site: CallSite) -> Site {
    Site {
        file: short_path(site.location.file()).to_owned(),
        line: site.location.line(),
        mode: site.mode,
    }
}

pub(crate) fn party(blamed: Blamed) -> Party {
    match blamed {
        Blamed::Holder(holder) => Party::Site(site(holder)),
        Blamed::WakeUp => Party::WakeUp,
        Blamed::Other => Party::Other,
    }
}
