"""The papers' kriging methods. Each is a preset of the loop, with the parts that only its paper uses."""
