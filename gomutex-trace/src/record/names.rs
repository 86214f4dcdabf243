//! Turns the recorder's locks and lines, which it knows by address, into those of a profile.

use gomutex_profile::code::short_path;

use super::site::{Blamed, CallSite, LockName};
use crate::{Party, Site};

pub(crate) fn lock(name: LockName) -> String {
    match name {
        LockName::Given(name) => name.to_owned(),
        LockName::CreatedAt(site) => format!("{}:{}", short_path(site.file()), site.line()),
    }
}

pub(crate) fn site(site: CallSite) -> Site {
    Site::new(short_path(site.location.file()).to_owned(), site.location.line(), site.mode)
}

pub(crate) fn party(blamed: Blamed) -> Party {
    match blamed {
        Blamed::Holder(holder) => Party::Site(site(holder)),
        Blamed::WakeUp => Party::WakeUp,
        Blamed::Other => Party::Other,
    }
}
