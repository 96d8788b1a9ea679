import work


def app(environ, start_response):
    work.run(environ["PATH_INFO"][1:])
    start_response("204 No Content", [])
    return []
