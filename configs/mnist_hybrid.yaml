# A small CNN under a quadratic head: gradient steps on the CNN, and an exact refit after each epoch.
model:
  in_features: 24
  out_features: 10
  task: classification
  extractor:
    class_path: torchqnn.hybrid.DigitCNN
    init_args:
      out_features: 24
  mode: alternating
  beta: 0.5
  lr: 0.01
data:
  class_path: torchqnn.lightning.MNISTDataModule
  init_args:
    batch_size: 128
trainer:
  max_epochs: 5
