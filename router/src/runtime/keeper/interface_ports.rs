//! The ports that have an interface, under their numbers among all the router's ports.

use std::ops::{Index, IndexMut};

use super::port::Port;
use crate::RouterError;

pub(crate) struct InterfacePorts<'arena>(Vec<Option<Port<'arena>>>);

impl<'arena> InterfacePorts<'arena> {
    pub fn new(by_number: Vec<Option<Port<'arena>>>) -> Self {
        Self(by_number)
    }

    pub fn numbers(&self) -> Vec<usize> {
        (0..self.0.len()).filter(|&number| self.0[number].is_some()).collect()
    }

    pub fn get_mut(&mut self, number: usize) -> Option<&mut Port<'arena>> {
        self.0[number].as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Port<'arena>> {
        self.0.iter().flatten()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Port<'arena>> {
        self.0.iter_mut().flatten()
    }

    /// Tells each one's driver of the others. Only routing goes by their order, and then every port is here.
    pub fn inform(&mut self) -> Result<(), RouterError> {
        let all: Vec<_> = self.iter().map(|port| (port.interface.index, port.interface.mtu)).collect();
        self.iter_mut().try_for_each(|port| port.driver.inform(&port.interface, &all))
    }
}

impl<'arena> Index<usize> for InterfacePorts<'arena> {
    type Output = Port<'arena>;

    fn index(&self, number: usize) -> &Port<'arena> {
        self.0[number].as_ref().expect("only a port with an interface is looked up")
    }
}

impl IndexMut<usize> for InterfacePorts<'_> {
    fn index_mut(&mut self, number: usize) -> &mut Self::Output {
        self.get_mut(number).expect("only a port with an interface is looked up")
    }
}
