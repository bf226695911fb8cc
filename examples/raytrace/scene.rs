//! The objects, the camera, and who draws what.

use std::f32::consts::TAU;

use crate::picture::Size;
use crate::vector::Vector;

const EYE: Vector = Vector(0.0, 2.5, -9.5);
const FORWARD: Vector = Vector(0.0, -0.19, 0.982);
const UP: Vector = Vector(0.0, 0.982, 0.19);
const RIGHT: Vector = Vector(1.0, 0.0, 0.0);

#[derive(Clone, Copy)]
pub enum Material {
    Paint(Vector),
    Metal(Vector),
    Glass,
}

pub struct Sphere {
    pub centre: Vector,
    pub radius: f32,
    pub material: Material,
}

#[derive(Clone, Copy)]
pub struct Ray {
    pub from: Vector,
    pub along: Vector,
}

/// What a ray meets, and how far away.
#[derive(Clone, Copy)]
pub enum Hit {
    Sphere(usize, f32),
    Floor(f32),
    Sky,
}

/// What ZBUF takes.
pub struct Sample {
    pub depth: u32,
    pub colour: u32,
}

/// One worker's part of the scene: every so many spheres, and as many strips of floor and sky.
#[derive(Clone, Copy)]
pub struct Share {
    worker: usize,
    workers: usize,
}

impl Share {
    pub fn new(worker: usize, workers: usize) -> Self {
        Self { worker, workers }
    }
}

pub struct Scene {
    pub spheres: Vec<Sphere>,
}

impl Scene {
    pub fn new() -> Self {
        let resting = |x, z, radius, material| Sphere {
            centre: Vector(x, radius, z),
            radius,
            material,
        };
        let mut spheres = vec![
            resting(0.0, 0.8, 1.45, Material::Metal(Vector(0.9, 0.92, 0.95))),
            resting(-2.15, -0.7, 0.9, Material::Glass),
            resting(2.2, -0.5, 0.9, Material::Metal(Vector(1.0, 0.66, 0.25))),
        ];
        // A ring of beads, round the colour wheel.
        spheres.extend((0..30_u8).map(|bead| {
            let angle = f32::from(bead) / 30.0 * TAU;
            let wave = |turn: f32| (0.5 + 0.5 * (angle + turn * TAU).cos()).powi(2) * 0.85 + 0.02;
            let paint = Material::Paint(Vector(wave(0.3), wave(0.633), wave(0.967)));
            let radius = if bead % 2 == 0 { 0.36 } else { 0.24 };
            resting(4.1 * angle.cos(), 3.5 * angle.sin() + 0.4, radius, paint)
        }));
        Self { spheres }
    }

    /// A row of samples, with `None` where the share has nothing to show.
    pub fn draw_row(
        &self,
        size: Size,
        row: usize,
        share: Share,
    ) -> impl Iterator<Item = Option<Sample>> {
        let step = 1.12 / size.columns() as f32;
        let up = UP * ((size.rows() as f32 / 2.0 - row as f32) * step);
        (0..size.columns()).map(move |column| {
            let right = RIGHT * ((column as f32 - size.columns() as f32 / 2.0) * step);
            let (from, along) = (EYE, (FORWARD + up + right).unit());
            let ray = Ray { from, along };
            let hit = self.nearest(ray, share, row)?;
            let (depth, colour) = (hit.depth(), self.colour(ray, hit));
            Some(Sample { depth, colour })
        })
    }

    pub fn nearest(&self, ray: Ray, share: Share, strip: usize) -> Option<Hit> {
        let ours = (share.worker..self.spheres.len()).step_by(share.workers);
        let spheres = ours.filter_map(|at| Some(Hit::Sphere(at, self.spheres[at].meet(ray)?)));
        let backdrop = match ray.along.1 < 0.0 {
            true => Hit::Floor(-ray.from.1 / ray.along.1),
            false => Hit::Sky,
        };
        let backdrop = (strip % share.workers == share.worker).then_some(backdrop);
        spheres.chain(backdrop).max_by_key(|hit| hit.depth())
    }
}

impl Sphere {
    /// The distance to where the ray enters, or leaves if it starts inside.
    pub fn meet(&self, ray: Ray) -> Option<f32> {
        let towards = self.centre - ray.from;
        let middle = towards.dot(ray.along);
        let square = self.radius * self.radius - towards.dot(towards) + middle * middle;
        let half = (square > 0.0).then(|| square.sqrt())?;
        [middle - half, middle + half]
            .into_iter()
            .find(|distance| *distance > 2e-3)
    }
}

impl Hit {
    /// The nearer, the greater. The low byte tells objects apart, so that there are no ties and the
    /// picture does not depend on whose pixels arrive first.
    fn depth(self) -> u32 {
        let nearness = |distance: f32| !distance.abs().to_bits() & !0xff;
        match self {
            Self::Sphere(number, distance) => nearness(distance) | (number as u32 + 1),
            Self::Floor(distance) => nearness(distance),
            Self::Sky => 0,
        }
    }
}
