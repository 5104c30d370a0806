//! The linear span of some paths, as vectors of weight counts, in reduced row echelon form.

use super::TOLERANCE;

#[derive(Clone)]
struct EchelonRow {
    pivot: usize,
    vector: Vec<f64>,
    /// The row as a combination of the vectors that were added.
    recipe: Vec<f64>,
}

#[derive(Clone)]
pub struct Span {
    width: usize,
    rows: Vec<EchelonRow>,
}

fn subtract(from: &mut [f64], times: f64, vector: &[f64]) {
    if times != 0.0 {
        for (entry, other) in from.iter_mut().zip(vector) {
            *entry -= times * other;
            // Keeps rows sparse, and rounding from piling up.
            *entry = if entry.abs() < 1e-11 { 0.0 } else { *entry };
        }
    }
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

impl Span {
    pub fn new(width: usize) -> Self {
        Self {
            width,
            rows: Vec::new(),
        }
    }

    pub fn rank(&self) -> usize {
        self.rows.len()
    }

    /// The weights that stand for all: within the span, a vector's other entries follow from these.
    pub fn pivots(&self) -> impl Iterator<Item = (usize, &[f64])> {
        self.rows
            .iter()
            .map(|row| (row.pivot, row.vector.as_slice()))
    }

    fn residue(&self, vector: &[f64]) -> Vec<f64> {
        let mut residue = vector.to_vec();
        self.rows
            .iter()
            .for_each(|row| subtract(&mut residue, vector[row.pivot], &row.vector));
        residue
    }

    pub fn contains(&self, vector: &[f64]) -> bool {
        self.residue(vector)
            .iter()
            .all(|entry| entry.abs() < TOLERANCE)
    }

    /// False, changing nothing, if the vector is in the span already.
    pub fn add(&mut self, vector: &[f64]) -> bool {
        let mut residue = self.residue(vector);
        // Of equal entries a positive one is taken: it is where this path leaves the others.
        let largest = residue
            .iter()
            .copied()
            .enumerate()
            .max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()).then(a.1.total_cmp(&b.1)));
        let Some((pivot, scale)) = largest.filter(|(_, entry)| entry.abs() >= TOLERANCE) else {
            return false;
        };
        let mut recipe: Vec<f64> = self
            .coefficients(vector)
            .iter()
            .map(|coefficient| -coefficient)
            .chain([1.0])
            .collect();
        residue
            .iter_mut()
            .chain(&mut recipe)
            .for_each(|entry| *entry /= scale);
        for row in &mut self.rows {
            let times = row.vector[pivot];
            row.recipe.push(0.0);
            subtract(&mut row.vector, times, &residue);
            subtract(&mut row.recipe, times, &recipe);
        }
        self.rows.push(EchelonRow {
            pivot,
            vector: residue,
            recipe,
        });
        true
    }

    /// A vector of the span as a combination of those that were added.
    pub fn coefficients(&self, vector: &[f64]) -> Vec<f64> {
        let mut coefficients = vec![0.0; self.rank()];
        self.rows
            .iter()
            .for_each(|row| subtract(&mut coefficients, -vector[row.pivot], &row.recipe));
        coefficients
    }

    /// Weights under which the added vectors have these lengths.
    pub fn weights_for(&self, lengths: &[f64]) -> Vec<f64> {
        let mut weights = vec![0.0; self.width];
        self.rows
            .iter()
            .for_each(|row| weights[row.pivot] = dot(&row.recipe, lengths));
        weights
    }

    /// Weights under which a vector's length is its coefficient for the `index`th that was added.
    pub fn weights_for_coefficient(&self, index: usize) -> Vec<f64> {
        self.weights_for(
            &(0..self.rank())
                .map(|other| f64::from(other == index))
                .collect::<Vec<f64>>(),
        )
    }

    /// Random weights under which all of the span has length 0, and so, almost surely, nothing else
    /// has.
    pub fn blind_weights(&self, random: &mut fastrand::Rng) -> Vec<f64> {
        let mut weights: Vec<f64> = (0..self.width).map(|_| 1.0 + 99.0 * random.f64()).collect();
        self.rows.iter().for_each(|row| weights[row.pivot] = 0.0);
        let balances: Vec<f64> = self
            .rows
            .iter()
            .map(|row| -dot(&row.vector, &weights))
            .collect();
        self.rows
            .iter()
            .zip(balances)
            .for_each(|(row, balance)| weights[row.pivot] = balance);
        weights
    }
}
