from tailwatch.cli import options


def run(
    config: options.Config = None,
    log_format: options.LogFormatChoice = None,
    shard: options.Shard = None,
) -> None:
    """Run the daemon. With no settings it watches BTC, ETH and SOL on Bybit. SIGHUP reloads."""
    from tailwatch import logs
    from tailwatch.cli.lifetime import run_until_signalled
    from tailwatch.service import Service
    from tailwatch.settings_file import load_settings, reload_settings

    settings = load_settings(config, shard)
    logs.configure(log_format or settings.log.format, settings.log.level)
    service = Service(settings)
    run_until_signalled(
        service.run(), lambda: service.reload(lambda: reload_settings(config, shard))
    )
