//! The table from `fi_addr_t` to a peer's address, and back. A map is a table too.

use std::collections::BTreeSet;

use mbcf_match::Address;
use rustc_hash::FxHashMap;

use crate::abi::*;

#[derive(Default)]
pub(crate) struct AddressVector {
    table: Vec<Option<Address>>,
    vacant: BTreeSet<usize>,
    places: FxHashMap<Address, FiAddr>,
}

impl AddressVector {
    #[inline]
    pub fn get(&self, place: FiAddr) -> Outcome<Address> {
        let address = self.table.get(place as usize).copied().flatten();
        address.ok_or(Errno(FI_EINVAL))
    }

    pub fn place_of(&self, address: Address) -> Option<FiAddr> {
        self.places.get(&address).copied()
    }

    /// A table gives out its lowest vacant place.
    pub fn insert(&mut self, address: Address) -> FiAddr {
        let place = self.vacant.pop_first().unwrap_or(self.table.len());
        self.table.resize(self.table.len().max(place + 1), None);
        self.table[place] = Some(address);
        self.places.insert(address, place as FiAddr);
        place as FiAddr
    }

    pub fn remove(&mut self, place: FiAddr) -> Outcome {
        let address = self.get(place)?;
        self.table[place as usize] = None;
        self.vacant.insert(place as usize);
        if self.place_of(address) == Some(place) {
            self.places.remove(&address);
            // Only if some address is there twice can this one have another place.
            if self.places.len() < self.table.len() - self.vacant.len()
                && let Some(other) = self.table.iter().position(|it| *it == Some(address))
            {
                self.places.insert(address, other as FiAddr);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_found_until_its_last_place_is_removed() {
        let (mut vector, address) = (AddressVector::default(), Address::from_bytes([0; _]));
        let [first, second] = [(); 2].map(|()| vector.insert(address));
        assert!(vector.remove(second).is_ok());
        assert_eq!(vector.place_of(address), Some(first));
        assert!(vector.remove(first).is_ok());
        assert_eq!(vector.place_of(address), None);
    }
}
