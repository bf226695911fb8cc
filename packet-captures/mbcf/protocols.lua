-- The three protocols, and their preferences.

local mbcf = Proto("mbcf", "Memory-Based Communication Facility")
local mbcf_udp = Proto("mbcf_udp", "MBCF over UDP")
local mbcf_tcp = Proto("mbcf_tcp", "MBCF on a TCP stream")

mbcf.prefs.check_crc = Pref.bool("Check the CRC", true, "Turn this off to load large captures faster")
mbcf.prefs.write8 = Pref.bool("Version 0 aligns data to 8 bytes", false, "As SSS-PC does with MBCF_USE_WRITE8")

return { mbcf = mbcf, mbcf_udp = mbcf_udp, mbcf_tcp = mbcf_tcp }
