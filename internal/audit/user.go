package audit

import (
	"os"
	"os/user"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// localUser is who runs this process.
var localUser = sync.OnceValue(func() string {
	passwd, _ := os.ReadFile("/etc/passwd") // a container may have none
	name := nameOf(os.Getuid(), string(passwd))
	if runtime.GOOS == "darwin" { // which keeps its users elsewhere
		if current, err := user.Current(); err == nil {
			name = current.Username
		}
	}
	return withSudo(name, os.Getenv("SUDO_USER"))
})

// nameOf returns a user's name, or else the number. Package user would not do: in a static
// program it answers with $USER where passwd has no entry, and anyone can set that.
func nameOf(uid int, passwd string) string {
	number := strconv.Itoa(uid)
	for line := range strings.Lines(passwd) {
		fields := strings.Split(strings.TrimSpace(line), ":")
		if len(fields) > 2 && fields[2] == number && !strings.HasPrefix(fields[0], "#") {
			return fields[0]
		}
	}
	return number
}

// withSudo keeps the invoker apart from the name, since only the environment vouches for it.
func withSudo(name, invoker string) string {
	if invoker == "" {
		return terminal.Excerpt(name)
	}
	return terminal.Excerpt(name + " (sudo: " + invoker + ")")
}
