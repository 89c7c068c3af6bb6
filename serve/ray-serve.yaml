# For Ray's own `serve deploy serve/ray-serve.yaml`, run on the head.
# The one application here puts a station and a worker on every node.
proxy_location: Disabled   # stations listen for HTTP themselves
applications:
  - name: amco             # stations find the roster by this name
    route_prefix: null
    import_path: amco_ray:serve_app
    args:                  # the keys of a service file; `file: PATH` reads one on the head
      host: 0.0.0.0
      port: 8000
      api_key_file: /etc/amco/api-key
      # model: stable-diffusion-v1-5/stable-diffusion-v1-5
    deployments:
      - name: roster
        # Change this and deploy again to swap the policy with no restart.
        user_config:
          policy: adqn-rank   # a built-in name, or a policy file on the head
