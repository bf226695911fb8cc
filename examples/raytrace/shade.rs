//! Light. Shadows and reflections come from the whole scene, whoever draws the surface.

use crate::scene::{Hit, Material, Ray, Scene, Share, Sphere};
use crate::vector::Vector;

const TO_SUN: Vector = Vector(-0.66, 0.56, -0.5);
const SUNLIGHT: Vector = Vector(1.9, 1.55, 1.15);
const SKYLIGHT: Vector = Vector(0.3, 0.38, 0.58);
const BOUNCES: u32 = 4;
const GLASS_INDEX: f32 = 1.5;

impl Scene {
    /// The colour of what a ray has hit, packed as the picture wants it.
    pub fn colour(&self, ray: Ray, hit: Hit) -> u32 {
        let Vector(red, green, blue) = self.shade(ray, hit, BOUNCES);
        let expose = |light: f32| ((1.0 - (-1.45 * light).exp()).powf(0.58) * 255.0) as u8;
        u32::from_le_bytes([expose(red), expose(green), expose(blue), 0])
    }

    fn trace(&self, from: Vector, along: Vector, bounces: u32) -> Vector {
        let ray = Ray { from, along };
        match self.nearest(ray, Share::new(0, 1), 0) {
            Some(hit) if bounces > 0 => self.shade(ray, hit, bounces - 1),
            _ => sky(along) * 0.4,
        }
    }

    fn shade(&self, ray: Ray, hit: Hit, bounces: u32) -> Vector {
        let point = |distance| ray.from + ray.along * distance;
        match hit {
            Hit::Sky => sky(ray.along),
            Hit::Floor(distance) => {
                let (at, up) = (point(distance), Vector(0.0, 1.0, 0.0));
                let diagonal = |sum: f32| (sum * 0.55).floor();
                let is_dark = (diagonal(at.0 + at.2) + diagonal(at.0 - at.2)) % 2.0 == 0.0;
                let tile = Vector(0.9, 0.95, 1.1) * if is_dark { 0.025 } else { 0.11 };
                let lit = self.surface(ray, at, up, Material::Paint(tile), bounces);
                let haze = 1.0 - (-(distance / 36.0).powi(3)).exp();
                lit.mix(sky(Vector(ray.along.0, 0.0, ray.along.2)), haze)
            }
            Hit::Sphere(number, distance) => {
                let (sphere, at) = (&self.spheres[number], point(distance));
                let normal = (at - sphere.centre).unit();
                let lit = self.surface(ray, at, normal, sphere.material, bounces);
                match sphere.material {
                    Material::Glass => lit + self.through(sphere, ray, at, bounces),
                    _ => lit,
                }
            }
        }
    }

    fn surface(&self, ray: Ray, at: Vector, normal: Vector, of: Material, bounces: u32) -> Vector {
        let facing = -ray.along.dot(normal);
        let mirrored = (ray.along + normal * (2.0 * facing)).unit();
        let reflection = self.trace(at + normal * 1e-3, mirrored, bounces);
        match of {
            Material::Metal(tint) => reflection * tint.mix(Vector::ONE, fresnel(facing)),
            Material::Glass => reflection * fresnel(facing),
            Material::Paint(paint) => {
                let (sun, open) = self.exposure(at, normal);
                let light = SUNLIGHT * (sun * normal.dot(TO_SUN).max(0.0)) + SKYLIGHT * open;
                (paint * light).mix(reflection, 0.02 + 0.6 * fresnel(facing))
            }
        }
    }

    /// The light that comes through a glass sphere, bent on its way in and on its way out.
    fn through(&self, sphere: &Sphere, ray: Ray, at: Vector, bounces: u32) -> Vector {
        let normal = (at - sphere.centre).unit();
        let inside = refract(ray.along, normal, GLASS_INDEX.recip());
        let exit = at + inside * (-2.0 * sphere.radius * inside.dot(normal));
        let inward = (sphere.centre - exit).unit();
        let beyond = refract(inside, inward, GLASS_INDEX);
        let light = self.trace(exit - inward * 1e-3, beyond, bounces);
        light * Vector(0.8, 0.97, 0.95) * (1.0 - fresnel(-ray.along.dot(normal)))
    }

    /// How much of the sun and of the sky a point sees. For spheres both can be estimated with no
    /// further rays, so the soft shadows have no noise.
    fn exposure(&self, at: Vector, normal: Vector) -> (f32, f32) {
        self.spheres.iter().fold((1.0, 1.0), |(sun, open), sphere| {
            let towards = sphere.centre - at;
            let (square, ahead) = (towards.dot(towards), towards.dot(TO_SUN));
            let clearance = (square - ahead * ahead).max(0.0).sqrt() - sphere.radius;
            let edge = (0.5 + 5.0 * clearance / ahead).clamp(0.0, 1.0);
            let shadow = if ahead > 0.0 {
                1.0 - edge * edge * (3.0 - 2.0 * edge)
            } else {
                0.0
            };
            let cover = towards.unit().dot(normal).max(0.0) * sphere.radius.powi(2) / square;
            let opacity = if let Material::Glass = sphere.material {
                0.5
            } else {
                1.0
            };
            (
                sun * (1.0 - opacity * shadow),
                open * (1.0 - opacity * cover),
            )
        })
    }
}

fn sky(along: Vector) -> Vector {
    let fade = |rate: f32| (-rate * along.1.max(0.0)).exp();
    let dusk = Vector(0.04, 0.11, 0.42)
        .mix(Vector(0.42, 0.36, 0.75), fade(4.5))
        .mix(Vector(1.7, 0.72, 0.36), fade(13.0));
    let glare = |tightness: f32| (tightness * (along.dot(TO_SUN) - 1.0)).exp();
    dusk + SUNLIGHT * (30.0 * glare(350.0) + 0.5 * glare(9.0))
}

/// Schlick's estimate of the share of light that a glossy surface reflects.
fn fresnel(facing: f32) -> f32 {
    0.04 + 0.96 * (1.0 - facing.clamp(0.0, 1.0)).powi(5)
}

fn refract(along: Vector, normal: Vector, ratio: f32) -> Vector {
    let facing = -along.dot(normal);
    let leaving = (1.0 - ratio * ratio * (1.0 - facing * facing)).max(0.0);
    (along * ratio + normal * (ratio * facing - leaving.sqrt())).unit()
}
