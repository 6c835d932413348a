# After fair-general.yaml. It adds the safeguards, and small networks of any kind from -40 to 70 dB.
# OMP_NUM_THREADS=1 ncjt train --config checkpoints/fair-wide.yaml --out runs/fair-wide
# The shipped weights are those of its last.ckpt, since the validation set is too small to choose by.
checkpoint: runs/fair-general/last.ckpt
guarded: true

seed: 4
objective: proportional
steps: 12000
validate_every: 2000
learning_rate: 7e-4
shallow_share: 0.05
steady_share: 0.15
starts_share: 0.02
layer_loss: 0
precision: single
validation_size: 96

crowded_share: 0
square_share: 0
mixture:
  - {share: 8, aps: [6, 24], ues: [6, 20], ap_antennas: [2, 8], ue_antennas: [1, 2],
     cluster_size: [2, 5], snr_db: [12, 40], batch_size: 12,
     objective: proportional, precision: double, propagation: scattered}
  - {share: 8, aps: [2, 8], ues: [6, 16], ap_antennas: [2, 8], ue_antennas: [1, 3],
     cluster_size: [1, 3], snr_db: [5, 30], batch_size: 16,
     objective: proportional}
  - {share: 6, aps: [2, 6], ues: [3, 10], ap_antennas: [6, 64], ue_antennas: [1, 4],
     cluster_size: [1, 4], snr_db: [0, 35], batch_size: 8,
     objective: proportional}
  - {share: 6, aps: [1, 24], ues: [2, 24], ap_antennas: [1, 32], ue_antennas: [1, 4],
     cluster_size: [1, 8], snr_db: [-10, 35],
     objective: proportional, precision: double, square_share: 0.6}
  - {share: 2, aps: [2, 24], ues: [4, 16], ap_antennas: [2, 16], ue_antennas: [1, 2],
     cluster_size: [1, 4], snr_db: [5, 35], batch_size: 8,
     objective: proportional, precision: double, propagation: scattered,
     pilots: [3, 12], nmse: [0.005, 0.2]}
  - {share: 2, aps: [1, 6], ues: [2, 8], ap_antennas: [4, 32], ue_antennas: [1, 2],
     cluster_size: [1, 4], snr_db: [15, 60], batch_size: 12,
     objective: proportional, precision: double, propagation: few-paths}
  - {share: 12, aps: [6, 24], ues: [6, 20], ap_antennas: [2, 8], ue_antennas: [1, 2],
     cluster_size: [2, 5], snr_db: [12, 40], batch_size: 12,
     objective: max-min, precision: double, propagation: scattered}
  - {share: 12, aps: [2, 8], ues: [6, 16], ap_antennas: [2, 8], ue_antennas: [1, 3],
     cluster_size: [1, 3], snr_db: [5, 30], batch_size: 16,
     objective: max-min}
  - {share: 9, aps: [2, 6], ues: [3, 10], ap_antennas: [6, 64], ue_antennas: [1, 4],
     cluster_size: [1, 4], snr_db: [0, 35], batch_size: 8,
     objective: max-min}
  - {share: 9, aps: [1, 24], ues: [2, 24], ap_antennas: [1, 32], ue_antennas: [1, 4],
     cluster_size: [1, 8], snr_db: [-10, 35],
     objective: max-min, precision: double, square_share: 0.6}
  - {share: 3, aps: [2, 24], ues: [4, 16], ap_antennas: [2, 16], ue_antennas: [1, 2],
     cluster_size: [1, 4], snr_db: [5, 35], batch_size: 8,
     objective: max-min, precision: double, propagation: scattered,
     pilots: [3, 12], nmse: [0.005, 0.2]}
  - {share: 3, aps: [1, 6], ues: [2, 8], ap_antennas: [4, 32], ue_antennas: [1, 2],
     cluster_size: [1, 4], snr_db: [15, 60], batch_size: 12,
     objective: max-min, precision: double, propagation: few-paths}
  - {share: 4, aps: [8, 45], ues: [8, 45], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: 1, snr_db: [30, 75], batch_size: 12,
     objective: proportional, precision: double, propagation: pairs}
  - {share: 4, aps: [6, 30], ues: [4, 20], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: [1, 4], snr_db: [5, 30], batch_size: 16,
     objective: proportional}
  - {share: 5, aps: [4, 8], ues: [8, 16], ap_antennas: [3, 6], ue_antennas: [3, 4],
     cluster_size: [2, 3], snr_db: [15, 30], batch_size: 6,
     objective: proportional}
  - {share: 6, aps: [8, 45], ues: [8, 45], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: 1, snr_db: [30, 75], batch_size: 12,
     objective: max-min, precision: double, propagation: pairs}
  - {share: 6, aps: [6, 30], ues: [4, 20], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: [1, 4], snr_db: [5, 30], batch_size: 16,
     objective: max-min}
  - {share: 4, aps: [4, 8], ues: [8, 16], ap_antennas: [3, 6], ue_antennas: [3, 4],
     cluster_size: [2, 3], snr_db: [15, 30], batch_size: 6,
     objective: max-min}
  # Shared budgets and samples. Max-min also runs at the depth that `default` gives it.
  - {share: 7, aps: [4, 40], ues: [4, 14], ap_antennas: [1, 8], ue_antennas: [1, 2],
     cluster_size: [2, 10], snr_db: [0, 28], batch_size: 6, group_size: [2, 40],
     objective: proportional, precision: double}
  - {share: 4, aps: [2, 8], ues: [4, 12], ap_antennas: [2, 12], ue_antennas: [1, 2],
     cluster_size: [1, 4], snr_db: [0, 25], batch_size: 6,
     group_size: [1, 8], antenna_power_factor: [0.8, 2], objective: proportional, precision: double}
  - {share: 12, aps: [1, 8], ues: [3, 14], ap_antennas: [1, 6], ue_antennas: [1, 2],
     cluster_size: [1, 3], snr_db: [0, 28], batch_size: 2,
     tones: [6, 16], delay_spread_ns: [20, 600], objective: proportional, precision: double}
  - {share: 3, aps: [2, 6], ues: [3, 12], ap_antennas: [1, 8], ue_antennas: [1, 2],
     cluster_size: [1, 3], snr_db: [0, 25], batch_size: 2, group_size: [1, 4],
     tones: [8, 12], subband: [2, 4], delay_spread_ns: [30, 600], objective: proportional, precision: double}
  - {share: 3, aps: [6, 24], ues: [4, 10], ap_antennas: [1, 6], ue_antennas: 1,
     cluster_size: [2, 8], snr_db: [5, 35], batch_size: 2, group_size: [1, 24],
     draws: [8, 14], bound: hardening, propagation: scattered, pilots: [3, 10],
     pilot_power: 0.5, estimated_share: 0.7, objective: proportional, precision: double}
  - {share: 10, aps: [4, 40], ues: [4, 14], ap_antennas: [1, 8], ue_antennas: [1, 2],
     cluster_size: [2, 10], snr_db: [0, 28], batch_size: 6, group_size: [2, 40],
     objective: max-min, precision: double, depth: 16}
  - {share: 6, aps: [2, 8], ues: [4, 12], ap_antennas: [2, 12], ue_antennas: [1, 2],
     cluster_size: [1, 4], snr_db: [0, 25], batch_size: 6,
     group_size: [1, 8], antenna_power_factor: [0.8, 2], objective: max-min, precision: double, depth: 16}
  - {share: 18, aps: [1, 8], ues: [3, 14], ap_antennas: [1, 6], ue_antennas: [1, 2],
     cluster_size: [1, 3], snr_db: [0, 28], batch_size: 2,
     tones: [6, 16], delay_spread_ns: [20, 600], objective: max-min, precision: double, depth: 16}
  - {share: 4, aps: [2, 6], ues: [3, 12], ap_antennas: [1, 8], ue_antennas: [1, 2],
     cluster_size: [1, 3], snr_db: [0, 25], batch_size: 2, group_size: [1, 4],
     tones: [8, 12], subband: [2, 4], delay_spread_ns: [30, 600], objective: max-min, precision: double}
  - {share: 4, aps: [6, 24], ues: [4, 10], ap_antennas: [1, 6], ue_antennas: 1,
     cluster_size: [2, 8], snr_db: [5, 35], batch_size: 2, group_size: [1, 24],
     draws: [8, 14], bound: hardening, propagation: scattered, pilots: [3, 10],
     pilot_power: 0.5, estimated_share: 0.7, objective: max-min, precision: double}
  # Max-min among coherent APs of few antennas, at both depths that it runs at.
  - {share: 10, aps: [12, 40], ues: [6, 14], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: [4, 12], snr_db: [8, 22], batch_size: 8, coherent: true, spread: 1,
     objective: max-min, precision: double, depth: 6}
  - {share: 28, aps: [12, 40], ues: [6, 14], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: [4, 12], snr_db: [8, 22], batch_size: 8, coherent: true, spread: 1,
     objective: max-min, precision: double, depth: 16}
  # Max-min where the UEs must take turns on a band, likewise.
  - {share: 22, aps: [3, 8], ues: [6, 14], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: [1, 3], snr_db: [12, 28], batch_size: 4, spread: 1,
     tones: [10, 16], delay_spread_ns: [40, 200], objective: max-min, precision: double, depth: 6}
  - {share: 22, aps: [3, 8], ues: [6, 14], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: [1, 3], snr_db: [12, 28], batch_size: 4, spread: 1,
     tones: [10, 16], delay_spread_ns: [40, 200], objective: max-min, precision: double, depth: 16}
  # Small networks of any kind.
  - {share: 5, aps: [1, 7], ues: [1, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-40, -5], batch_size: 24,
     precision: double, objective: proportional}
  - {share: 8, aps: [1, 7], ues: [1, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-10, 35], batch_size: 24,
     precision: double, objective: proportional}
  - {share: 4, aps: [1, 7], ues: [1, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [30, 70], batch_size: 24,
     precision: double, objective: proportional}
  - {share: 6, aps: [2, 7], ues: [2, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-40, 35], batch_size: 12, group_size: [2, 7],
     precision: double, objective: proportional}
  - {share: 3, aps: [2, 7], ues: [2, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [25, 70], batch_size: 12, group_size: [2, 7],
     precision: double, objective: proportional}
  - {share: 3, aps: [1, 7], ues: [2, 11], ap_antennas: [2, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-25, 60], batch_size: 8,
     group_size: [1, 4], antenna_power_factor: [1, 1.5],
     precision: double, objective: proportional}
  - {share: 3, aps: [1, 6], ues: [2, 11], ap_antennas: [1, 8], ue_antennas: [1, 3],
     cluster_size: [1, 6], snr_db: [-30, 65], batch_size: 4,
     group_size: [1, 4], draws: [4, 8], subband: [1, 4],
     precision: double, objective: proportional}
  - {share: 1, aps: [1, 6], ues: [2, 11], ap_antennas: [1, 8], ue_antennas: [1, 3],
     cluster_size: [1, 6], snr_db: [-30, 55], batch_size: 4,
     group_size: [1, 4], draws: [4, 8], bound: hardening,
     precision: double, objective: proportional}
  - {share: 1, aps: [1, 7], ues: [2, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-30, 60], batch_size: 12,
     group_size: [1, 4], nmse: [0.001, 0.1],
     precision: double, objective: proportional}
  - {share: 6, aps: [1, 7], ues: [1, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-40, -5], batch_size: 24,
     precision: double, objective: max-min}
  - {share: 10, aps: [1, 7], ues: [1, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-10, 35], batch_size: 24,
     precision: double, objective: max-min}
  - {share: 4, aps: [1, 7], ues: [1, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [30, 70], batch_size: 24,
     precision: double, objective: max-min}
  - {share: 7, aps: [2, 7], ues: [2, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-40, 35], batch_size: 12, group_size: [2, 7],
     precision: double, objective: max-min}
  - {share: 4, aps: [2, 7], ues: [2, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [25, 70], batch_size: 12, group_size: [2, 7],
     precision: double, objective: max-min}
  - {share: 4, aps: [1, 7], ues: [2, 11], ap_antennas: [2, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-25, 60], batch_size: 8,
     group_size: [1, 4], antenna_power_factor: [1, 1.5],
     precision: double, objective: max-min}
  - {share: 4, aps: [1, 6], ues: [2, 11], ap_antennas: [1, 8], ue_antennas: [1, 3],
     cluster_size: [1, 6], snr_db: [-30, 65], batch_size: 4,
     group_size: [1, 4], draws: [4, 8], subband: [1, 4],
     precision: double, objective: max-min}
  - {share: 2, aps: [1, 6], ues: [2, 11], ap_antennas: [1, 8], ue_antennas: [1, 3],
     cluster_size: [1, 6], snr_db: [-30, 55], batch_size: 4,
     group_size: [1, 4], draws: [4, 8], bound: hardening,
     precision: double, objective: max-min}
  - {share: 2, aps: [1, 7], ues: [2, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-30, 60], batch_size: 12,
     group_size: [1, 4], nmse: [0.001, 0.1],
     precision: double, objective: max-min}
