# OMP_NUM_THREADS=1 ncjt train --config checkpoints/fair.yaml --out runs/fair
learn: graph
layers: 8
select_after: 4
tied: true
width: 40
objective: proportional

steps: 8000
validate_every: 1000
learning_rate: 3e-3
shallow_share: 0.08
steady_share: 0.1
starts_share: 0.02
layer_loss: 0
precision: single
validation_size: 320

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
