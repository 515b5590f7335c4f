# One convex fit, without an extractor, of all 60,000 images at 10 x 10 pixels.
model:
  in_features: 100
  out_features: 10
  task: classification
  bias: false
  loss: squared
  beta: 1
  tol: 1.0e-4
data:
  class_path: torchqnn.lightning.MNISTDataModule
  init_args:
    downsample: true
    batch_size: 4096
trainer:
  accelerator: cpu
  max_epochs: 1
