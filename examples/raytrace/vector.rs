//! Three numbers: a point, a direction or a colour.

use std::ops::{Add, Mul, Sub};

#[derive(Clone, Copy)]
pub struct Vector(pub f32, pub f32, pub f32);

impl Vector {
    pub const ONE: Self = Self(1.0, 1.0, 1.0);

    pub fn dot(self, other: Self) -> f32 {
        self.0 * other.0 + self.1 * other.1 + self.2 * other.2
    }

    pub fn unit(self) -> Self {
        self * self.dot(self).sqrt().recip()
    }

    /// The point that is `share` of the way to `other`.
    pub fn mix(self, other: Self, share: f32) -> Self {
        self + (other - self) * share
    }
}

macro_rules! by_element {
    ($($name:ident::$method:ident),*) => {$(
        impl $name for Vector {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                Self(self.0.$method(other.0), self.1.$method(other.1), self.2.$method(other.2))
            }
        }
    )*};
}
by_element!(Add::add, Sub::sub, Mul::mul);

impl Mul<f32> for Vector {
    type Output = Self;

    fn mul(self, factor: f32) -> Self {
        self * Self(factor, factor, factor)
    }
}
