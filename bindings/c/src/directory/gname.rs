//! Global task names. All ones is the guide's value for an error.

use mbcf_user::dir::{Name, parent_gname};

use crate::instance::call_or;

#[unsafe(export_name = "get_gnameU4")]
extern "C" fn get_gname_u4() -> u32 {
    call_or(!0, |instance| Ok(instance.task.directory().gname_u4()?))
}

#[unsafe(export_name = "get_gnameU8")]
extern "C" fn get_gname_u8() -> u64 {
    call_or(!0, |instance| Ok(instance.task.directory().gname_u8()?))
}

#[unsafe(export_name = "set_gnameU4")]
extern "C" fn set_gname_u4(name: u32) -> u32 {
    call_or(!0, |instance| {
        Ok(instance.task.directory().set_gname_u4(name)?)
    })
}

#[unsafe(export_name = "get_gpnameU4")]
extern "C" fn get_gpname_u4() -> u32 {
    match parent_gname() {
        None => 0,
        Some(Name::U4(id)) => id,
        Some(_) => !0,
    }
}

#[unsafe(export_name = "get_gpnameU8")]
extern "C" fn get_gpname_u8() -> u64 {
    match parent_gname() {
        None => 0,
        Some(Name::U8(id)) => id,
        Some(_) => !0,
    }
}
