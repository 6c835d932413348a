# After default-last.yaml. It adds the safeguards, and small networks of any kind from -40 to 70 dB.
# OMP_NUM_THREADS=1 ncjt train --config checkpoints/default-wide.yaml --out runs/default-wide
# The shipped weights are those of its last.ckpt, since the validation set is too small to choose by.
checkpoint: runs/default-last/last.ckpt
guarded: true

seed: 4
steps: 14000
validate_every: 2000
learning_rate: 6e-4
shallow_share: 0.08
steady_share: 0.12
starts_share: 0.04
layer_loss: 0
precision: single
validation_size: 96

crowded_share: 0
square_share: 0
mixture:
  - {share: 32, aps: [5, 8], ues: [10, 16], ap_antennas: [3, 5], ue_antennas: [3, 4],
     cluster_size: [2, 3], snr_db: [20, 30], batch_size: 10,
     spread: 2}
  - {share: 8, aps: [3, 12], ues: [6, 18], ap_antennas: [2, 16], ue_antennas: [2, 4],
     cluster_size: [1, 3], snr_db: [12, 32], batch_size: 8}
  - {share: 14, aps: [2, 4], ues: [8, 18], ap_antennas: [3, 6], ue_antennas: [2, 3],
     cluster_size: [1, 3], snr_db: [16, 30], batch_size: 20,
     spread: 2}
  - {share: 8, aps: [1, 16], ues: [6, 24], ap_antennas: [2, 16], ue_antennas: 1,
     cluster_size: [1, 16], snr_db: [8, 32], batch_size: 16}
  - {share: 5, aps: [4, 40], ues: [2, 24], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: [1, 12], snr_db: [0, 35], batch_size: 24}
  - {share: 3, aps: [2, 4], ues: [2, 6], ap_antennas: [8, 48], ue_antennas: [5, 8],
     cluster_size: [1, 3], snr_db: [5, 30], batch_size: 4}
  - {share: 5, aps: [2, 6], ues: [4, 10], ap_antennas: [6, 32], ue_antennas: [1, 3],
     cluster_size: [1, 3], snr_db: [30, 55], batch_size: 12,
     precision: double}
  - {share: 9, aps: [1, 6], ues: [2, 10], ap_antennas: [4, 32], ue_antennas: [1, 3],
     cluster_size: [1, 6], snr_db: [15, 70], batch_size: 16,
     precision: double, propagation: few-paths}
  - {share: 4, aps: [8, 50], ues: [8, 50], ap_antennas: [1, 2], ue_antennas: 1,
     cluster_size: 1, snr_db: [25, 75], batch_size: 16,
     precision: double, propagation: pairs}
  - {share: 12, aps: [1, 16], ues: [2, 16], ap_antennas: [4, 128], ue_antennas: [1, 4],
     cluster_size: [1, 8], snr_db: [-12, 26],
     square_share: 0.25}
  - {share: 4, aps: [2, 6], ues: [4, 10], ap_antennas: [16, 64], ue_antennas: [2, 4],
     cluster_size: [1, 4], snr_db: [-2, 24], batch_size: 6}
  - {share: 6, aps: [6, 32], ues: [6, 20], ap_antennas: [2, 8], ue_antennas: [1, 2],
     cluster_size: [2, 6], snr_db: [10, 40], batch_size: 12,
     precision: double, propagation: scattered, pilots: [2, 10], pilot_power: 0.5}
  - {share: 3, aps: [2, 16], ues: [4, 16], ap_antennas: [2, 16], ue_antennas: [1, 3],
     cluster_size: [1, 4], snr_db: [0, 30], batch_size: 8,
     square_share: 0.4, pilots: [2, 10], nmse: [0.005, 0.3]}
  - {share: 2, aps: [40, 100], ues: [20, 40], ap_antennas: [1, 4], ue_antennas: 1,
     cluster_size: [2, 10], snr_db: [10, 40], batch_size: 4,
     precision: double, propagation: scattered, pilots: [5, 20], estimated_share: 0.5}
  - {share: 12, aps: [4, 32], ues: [2, 8], ap_antennas: [3, 24], ue_antennas: [1, 2],
     cluster_size: [4, 32], snr_db: [-2, 24], batch_size: 12}
  - {share: 7, aps: 1, ues: [6, 22], ap_antennas: [8, 32], ue_antennas: [2, 4],
     cluster_size: 1, snr_db: [8, 22], batch_size: 16}
  - {share: 5, aps: [3, 10], ues: [6, 14], ap_antennas: [6, 12], ue_antennas: [1, 2],
     cluster_size: [2, 4], snr_db: [5, 18], batch_size: 12,
     square_share: 0.35}
  # Coherent groups and antenna limits.
  - {share: 18, aps: [4, 40], ues: [4, 16], ap_antennas: [1, 8], ue_antennas: [1, 2],
     cluster_size: [2, 10], snr_db: [0, 28], batch_size: 8,
     group_size: [2, 40], precision: double}
  - {share: 3, aps: [2, 6], ues: [3, 8], ap_antennas: [8, 48], ue_antennas: [1, 4],
     cluster_size: [1, 3], snr_db: [0, 25], batch_size: 3,
     group_size: [2, 6], precision: double}
  - {share: 8, aps: [2, 8], ues: [4, 12], ap_antennas: [2, 16], ue_antennas: [1, 2],
     cluster_size: [1, 3], snr_db: [0, 25], batch_size: 6,
     group_size: [1, 8], antenna_power_factor: [0.8, 2], precision: double}
  - {share: 4, aps: [10, 50], ues: [6, 18], ap_antennas: [1, 4], ue_antennas: 1,
     cluster_size: [3, 10], snr_db: [10, 40], batch_size: 4,
     coherent: true, propagation: scattered, pilots: [3, 12], pilot_power: 0.5,
     precision: double}
  # Bands, and the hardening bound.
  - {share: 13, aps: [1, 8], ues: [2, 14], ap_antennas: [1, 8], ue_antennas: [1, 2],
     cluster_size: [1, 3], snr_db: [-15, 25], batch_size: 3,
     tones: [6, 16], delay_spread_ns: [30, 1000]}
  - {share: 10, aps: [1, 6], ues: [3, 14], ap_antennas: [2, 16], ue_antennas: [1, 2],
     cluster_size: [1, 3], snr_db: [-5, 28], batch_size: 3,
     tones: [6, 12], subband: [2, 8], delay_spread_ns: [30, 600], precision: double}
  - {share: 4, aps: [2, 12], ues: [3, 10], ap_antennas: [1, 6], ue_antennas: [1, 2],
     cluster_size: [2, 4], snr_db: [-8, 25], batch_size: 2,
     tones: [4, 10], subband: [1, 4], delay_spread_ns: [30, 600], group_size: [2, 12],
     precision: double}
  - {share: 4, aps: [2, 12], ues: [3, 10], ap_antennas: [2, 16], ue_antennas: [1, 2],
     cluster_size: [1, 4], snr_db: [0, 30], batch_size: 2,
     draws: [8, 16], bound: hardening, nmse: [0.005, 0.3], estimated_share: 0.5, precision: double}
  - {share: 5, aps: [6, 30], ues: [4, 12], ap_antennas: [1, 6], ue_antennas: [1, 2],
     cluster_size: [3, 10], snr_db: [5, 35], batch_size: 2,
     draws: [8, 14], bound: hardening, group_size: [4, 30], propagation: scattered,
     pilots: [3, 10], pilot_power: 0.5, estimated_share: 0.7, precision: double}
  # The two layers that layers="auto" runs on easy networks.
  - {share: 14, aps: [2, 6], ues: [3, 10], ap_antennas: [24, 128], ue_antennas: [1, 4],
     cluster_size: [1, 4], snr_db: [-5, 24], batch_size: 5, depth: 2}
  - {share: 5, aps: [1, 12], ues: [2, 12], ap_antennas: [4, 32], ue_antennas: [1, 3],
     cluster_size: [1, 4], snr_db: [-15, 8], batch_size: 10, depth: 2}
  # Many more serving APs than UEs. A poor selection has no gradient, but the layers before it do.
  - {share: 14, aps: [8, 24], ues: [2, 6], ap_antennas: [2, 8], ue_antennas: 1,
     cluster_size: [8, 24], snr_db: [2, 18], batch_size: 24, spread: 1, layer_loss: 0.5}
  # Small networks of any kind.
  - {share: 14, aps: [1, 7], ues: [1, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-40, -5], batch_size: 24,
     precision: double}
  - {share: 22, aps: [1, 7], ues: [1, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-10, 35], batch_size: 24,
     precision: double}
  - {share: 10, aps: [1, 7], ues: [1, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [30, 70], batch_size: 24,
     precision: double}
  - {share: 16, aps: [2, 7], ues: [2, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-40, 35], batch_size: 12, group_size: [2, 7],
     precision: double}
  - {share: 8, aps: [2, 7], ues: [2, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [25, 70], batch_size: 12, group_size: [2, 7],
     precision: double}
  - {share: 8, aps: [1, 7], ues: [2, 11], ap_antennas: [2, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-25, 60], batch_size: 8,
     group_size: [1, 4], antenna_power_factor: [1, 1.5],
     precision: double}
  - {share: 8, aps: [1, 6], ues: [2, 11], ap_antennas: [1, 8], ue_antennas: [1, 3],
     cluster_size: [1, 6], snr_db: [-30, 65], batch_size: 4,
     group_size: [1, 4], draws: [4, 8], subband: [1, 4],
     precision: double}
  - {share: 4, aps: [1, 6], ues: [2, 11], ap_antennas: [1, 8], ue_antennas: [1, 3],
     cluster_size: [1, 6], snr_db: [-30, 55], batch_size: 4,
     group_size: [1, 4], draws: [4, 8], bound: hardening,
     precision: double}
  - {share: 4, aps: [1, 7], ues: [2, 11], ap_antennas: [1, 16], ue_antennas: [1, 4],
     cluster_size: [1, 6], snr_db: [-30, 60], batch_size: 12,
     group_size: [1, 4], nmse: [0.001, 0.1],
     precision: double}
