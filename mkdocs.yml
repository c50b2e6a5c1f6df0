site_name: torchqmm
theme: readthedocs
nav:
  - index.md
  - CT: [first.md, scans.md, artefacts.md, viewer.md, measuring.md, series.md, physics.md, formats.md, exports.md, batches.md, large.md, gpu.md, configs.md]
  - Other problems: [pictures.md, prior.md, problems.md, nonlinear.md, recipes.md, embedding.md, learning.md]
  - Solvers: [method.md, objectives.md, solvers.md, nonsmooth.md, extending.md]
  - Evidence: [performance.md, reproductions.md, data.md]
  - architecture.md
  - api.md
markdown_extensions: [tables, pymdownx.superfences]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            extensions: [scripts/site/fence_examples.py]
            filters:
              - "!^_"
              # The package's own interfaces, which are no part of the public API.
              # tests/compatibility/interface.py leaves them out of a release's promises too.
              - "!^(cached|clear_cache|gives_complex|has_user_code|is_kernel|is_selection|is_user_code)$"
              - "!^(multiply|only_kernels|own_batch|product|rough_gram_diagonal|scratch_values|slice_reach|spans)$"
              - "!^(split_between_ranks|squared_product|unknowns_read|whole_shape)$"
              - "!^(components_at|is_convex_at|of_norms|step_values|with_coefficients)$"
              - "!^(as_real|bounds_or_default|broadcast_batch|costs_at|default_bounds|default_start)$"
              - "!^(flattened|named_coefficients|norm_dims|point_at|predict|real_term|residual_at)$"
              - "!^(suggested_start|unmasked|weight_at|zero_start|constant_cost|curvature_bound)$"
              - "!^(derivatives|exact_cost|excess|is_convex|prepared|usual_curvature)$"
              - "!^(binned_by|detector_frame|divergent|pixel_centres|ray_directions|view_vectors)$"
              - "!^(cropped|engine|rays|tracked_views|bin_factors|is_coupled|only_channel|read_rows)$"
              - "!^(source|staging_bytes|with_staged_rows)$"
              - "!^(take_step|rebuilds_at|iterations_a_stage|iterations_a_preconditioner)$"
              - "!^(channel_dims|constructor_arguments|from_arguments|has_nonlinear_part|has_own_adjoint)$"
              - "!^(holds_batches|reads_as_frames|register_buffer|register_parameter|recipe|held)$"
              - "!^(asks_for_complex|batch_shapes|flat_weight|has_nonlinear_term|is_least_squares)$"
              - "!^(weight_factor|with_factor)$"
              - "!^(is_met|test_at|has_settled)$"
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
