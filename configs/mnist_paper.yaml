# The paper's largest MNIST fit: 3,225 images of 10 x 10 pixels in 0..255, the largest error as the loss.
model:
  in_features: 100
  out_features: 10
  task: classification
  bias: false
  loss: linf
  beta: 590
  tol: 1.0e-4
data:
  class_path: torchqnn.lightning.MNISTDataModule
  init_args:
    downsample: true
    pixel_max: 255
    train_size: 3225
trainer:
  accelerator: cpu
  max_epochs: 1
