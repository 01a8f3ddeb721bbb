"""What an evaluation found, as plain records: ``report`` draws them, and ``results`` stores them."""
