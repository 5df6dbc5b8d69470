"""What is assumed of the image: values, gradients and proximity operators."""
