/* `lua FILE`: runs a script, with the system's Lua. */
#include <lauxlib.h>
#include <lualib.h>

int main(int count, char **args) {
    lua_State *lua = luaL_newstate();
    setvbuf(stdout, NULL, _IOLBF, 0);
    luaL_openlibs(lua);
    if (luaL_dofile(lua, args[1])) return puts(lua_tostring(lua, -1)), 1;
    lua_close(lua);
    return 0;
}
