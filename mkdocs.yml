site_name: torchgsr
theme: readthedocs
nav:
  - Using torchgsr: index.md
  - Real noise: real-noise.md
  - Looking inside a call: reports.md
  - Video, volumes and cubes: stacks.md
  - Unknown blur and patterns: blur-and-patterns.md
  - Restoring other measurements: restoring.md
  - Microscopy, CT and MRI: science.md
  - Data that does not fit: large-data.md
  - Files and the command line: command-line.md
  - Video files: video-files.md
  - In a pipeline: pipelines.md
  - Coming from another library: migrating.md
  - The method: method.md
  - Limits: limits.md
  - Benchmarks: benchmarks.md
  - Results: results.md
  - Architecture: architecture.md
  - API reference: api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_docstring_examples: true
            inherited_members: true
